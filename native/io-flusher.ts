/**
 * For a process that serves a block device of its own host. To free memory, the kernel may write pages to that
 * device, and so wait for the very thread that asked for the memory.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import { type Address, lazyLibrary } from './ffi.js';
import { libc } from './libc.js';

const [PR_SET_IO_FLUSHER, PR_GET_IO_FLUSHER] = [57, 58];
const F_SETFD = 2;
const MLOCK_ONFAULT = 1;
const NEVER_KILL = '-1000';

const system = lazyLibrary('libc.so.6', 'Blockgate needs 64-bit Linux with glibc 2.28 or later', (bind) => ({
  control: bind<[number, number, 0, 0, 0]>(
    'int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)',
  ),
  execute: bind<[string, (string | null)[]]>('int execv(str, const char **)'),
  lockMemory: bind<[Address, number, number]>('int mlock2(uintptr_t, size_t, uint32_t)'),
}));

/** Whether this thread's allocations never wait for I/O, nor its writes for another device's dirty pages. */
export function isIoFlusher(): boolean {
  return system().control(PR_GET_IO_FLUSHER, 0, 0, 0, 0) === 1;
}

/**
 * Each thread has that state for itself and passes it on, and Node has several before any script runs. So this
 * takes it and runs the same command again in this process. It returns if that is done already, or not allowed.
 */
export function restartAsIoFlusher(): void {
  if (isIoFlusher() || system().control(PR_SET_IO_FLUSHER, 1, 0, 0, 0) !== 0 || !isIoFlusher()) return;
  try {
    writeFileSync('/proc/self/oom_score_adj', NEVER_KILL);
  } catch {
    // A container may forbid it, and the rest is worth having even so.
  }
  // Node has marked all that it inherited to be closed.
  const inheritedCount = 3 + (Number(process.env.LISTEN_FDS) || 0);
  for (let fd = 0; fd < inheritedCount; fd++) libc.fcntl(fd, F_SETFD, 0);
  system().execute(process.execPath, [process.argv0, ...process.execArgv, ...process.argv.slice(1), null]);
}

/**
 * Keeps the code that has run, or will, from being dropped and read again when memory is short. Returns whether
 * all of it could be locked. The heap cannot be, since V8 and the cache hand pages back, which a lock forbids.
 */
export function lockProgramCode(): boolean {
  const mappings = readFileSync('/proc/self/maps', 'utf8').matchAll(/^([\da-f]+)-([\da-f]+) r-[x-]p .* \/.*$/gm);
  const results = [...mappings].map(([, start, end]) =>
    system().lockMemory(Number(`0x${start}`), Number(`0x${end}`) - Number(`0x${start}`), MLOCK_ONFAULT),
  );
  return results.every((result) => result === 0);
}
