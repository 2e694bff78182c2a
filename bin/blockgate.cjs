#!/usr/bin/env node
// CommonJS, because loading an ES module starts libuv's thread pool and so fixes its size. With the
// default of four threads, one stalled disk or cluster would hold up every other volume.
process.env.UV_THREADPOOL_SIZE ??= '256';
import('../dist/src/cli/main.js');
