// Preloaded into a gateway with --expose-gc: on SIGWINCH every thread collects its garbage, and says so.
const { writeSync } = require('node:fs');
const { BroadcastChannel, isMainThread } = require('node:worker_threads');

const channel = new BroadcastChannel('collect garbage');

function collect() {
  globalThis.gc();
  writeSync(1, 'garbage collected\n');
}

channel.onmessage = collect;
channel.unref();
if (isMainThread) {
  process.on('SIGWINCH', () => {
    channel.postMessage('now');
    collect();
  });
}
