// Preloaded into a gateway: a worker throws once the file named by CRASH_TRIGGER holds its thread id.
const { existsSync, readFileSync } = require('node:fs');
const { threadId } = require('node:worker_threads');

const trigger = process.env.CRASH_TRIGGER;
if (threadId > 0) {
  setInterval(() => {
    if (existsSync(trigger) && readFileSync(trigger, 'utf8') === String(threadId)) throw new Error('injected fault');
  }, 5).unref();
}
