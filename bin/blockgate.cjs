#!/usr/bin/env node
// Log rotation sends signals to whatever it finds. Unhandled, SIGUSR1 opens Node's debugger to every local user, and
// the others end the process. `serve` gives two of them a meaning once it is loaded.
process.on('SIGUSR1', () => {});
process.on('SIGUSR2', () => {});
// Node undoes what nohup has arranged, so only a command that has a terminal takes SIGHUP for the end of it.
if (process.argv[2] === 'serve' || ![0, 1, 2].some(require('node:tty').isatty)) process.on('SIGHUP', () => {});

// A SIGUSR1 that came while Node itself was starting has opened the debugger already.
const wantsDebugger = /--inspect(-brk|-wait)?(=|\s|$)/.test([...process.execArgv, process.env.NODE_OPTIONS].join(' '));
if (process.features.inspector && !wantsDebugger) {
  const inspector = require('node:inspector');
  setTimeout(() => inspector.url() && inspector.close());
}

// CommonJS, because loading an ES module starts libuv's thread pool and so fixes its size. With the
// default of four threads, one stalled disk or cluster would hold up every other volume.
process.env.UV_THREADPOOL_SIZE ??= '256';
const start = () => import('../dist/src/cli/main.js');

// This may start the process anew, so it comes before the rest is loaded.
if (process.argv[2] === 'attach' || process.env.BLOCKGATE_IO_FLUSHER === '1') {
  import('../dist/native/io-flusher.js').then(({ restartAsIoFlusher }) => restartAsIoFlusher()).then(start);
} else {
  start();
}
