// Preloaded into a command: with one thread stuck opening the FIFO named by STALL_FIFO, SIGWINCH causes an error
// that nothing catches.
const { open } = require('node:fs');
const { isMainThread } = require('node:worker_threads');

if (isMainThread) {
  process.on('SIGWINCH', () => {
    open(process.env.STALL_FIFO, 'r', () => {});
    setTimeout(() => {
      if (process.env.FAIL_BY === 'throwing') throw new Error('injected fault');
      Promise.reject(new Error('injected fault'));
    }, 100);
  });
}
