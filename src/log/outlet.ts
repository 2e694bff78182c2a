/** The way to standard error. Whatever is behind that, writing never blocks the calling thread. */
import { spawn } from 'node:child_process';
import { fstatSync, write } from 'node:fs';
import type { Socket } from 'node:net';
import { promisify } from 'node:util';
import { BlockingCalls } from '../../native/blocking-calls.js';

export const STDERR = 2;

export interface Outlet {
  /** Resolves to the number of bytes that were taken. One call at a time. */
  write(bytes: Buffer): Promise<number>;
  /** Resolves once all that was taken has arrived. */
  finish(): Promise<void>;
}

function directOutlet(): Outlet {
  const calls = new BlockingCalls('the log');
  return {
    write: async (bytes) => (await calls.run(() => promisify(write)(STDERR, bytes))).bytesWritten,
    finish: async () => {},
  };
}

/**
 * Not even SIGKILL ends a thread that writes to a frozen filesystem, and a process lasts as long as its last thread.
 * So a file is written by a process of its own, which outlasts Ctrl-C and ends with its input.
 */
function relayOutlet(fallback: Outlet): Outlet {
  const relay = spawn('cat', { stdio: ['pipe', STDERR, 'ignore'], detached: true, cwd: '/' });
  const ended = new Promise<void>((resolve) => relay.on('error', () => resolve()).on('exit', () => resolve()));
  if (relay.pid === undefined) return fallback;
  const input = (relay.stdin as Socket).on('error', () => {}).unref();
  relay.unref();
  return {
    // The relay ends at its first error, such as a full disk.
    write: (bytes) =>
      new Promise((resolve) => input.write(bytes, (error) => resolve(error ? fallback.write(bytes) : bytes.length))),
    finish: () => {
      input.end();
      return ended;
    },
  };
}

export function openStandardError(): Outlet {
  return fstatSync(STDERR).isFile() ? relayOutlet(directOutlet()) : directOutlet();
}
