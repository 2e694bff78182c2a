// Preloaded into a gateway: its workers' loops stand still for as long as the file $HOLD_WORKERS exists.
const { existsSync } = require('node:fs');
const { isMainThread } = require('node:worker_threads');

if (!isMainThread) {
  const nap = new Int32Array(new SharedArrayBuffer(4));
  setInterval(() => {
    while (existsSync(process.env.HOLD_WORKERS)) Atomics.wait(nap, 0, 0, 50);
  }, 50).unref();
}
