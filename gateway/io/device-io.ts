/** Bridges between completions and promises, for everything that is not the hot path. */
import { withBlock } from '../../native/arena.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { ZEROES_BYTES, zeroes } from '../../native/memory.js';
import type { BlockDevice, Completion } from '../device.js';
import { reactor } from './reactor.js';

/** Starts an operation and waits for it. `action` completes the sentence "cannot ...". */
export function completed(action: string, start: (done: Completion) => void): Promise<void> {
  return new Promise((resolve, reject) => {
    start({
      complete(errno) {
        reactor.yieldToNode();
        if (errno === 0) resolve();
        else reject(systemError(errno, action));
      },
    });
  });
}

/** Reports the outcome of `work` to `done`. */
export function completeWith(work: Promise<unknown>, done: Completion): void {
  reactor.yieldToNode();
  work.then(
    () => done.complete(0),
    (error) => done.complete(errnoOf(error)),
  );
}

/** Reads into a Buffer of the JS heap. Unlike `read`, it checks the range, so parsers can trust no offset. */
export async function readBytes(device: BlockDevice, offset: number, length: number): Promise<Buffer> {
  if (!Number.isInteger(offset) || offset < 0 || !(length >= 0) || length > device.sizeBytes - offset) {
    throw new BlockgateError(Errno.EINVAL, `${length} bytes at ${offset} lie outside ${device.sizeBytes} bytes`);
  }
  if (length === 0) return Buffer.alloc(0);
  return withBlock(length, async (block) => {
    await completed(`read ${length} bytes at ${offset}`, (done) => device.read(offset, length, block.address, done));
    return Buffer.from(block.bytes.subarray(0, length));
  });
}

export function writeBytes(device: BlockDevice, offset: number, bytes: Uint8Array): Promise<void> {
  const { length } = bytes;
  return withBlock(length, (block) => {
    block.bytes.set(bytes);
    return completed(`write ${length} bytes at ${offset}`, (done) => device.write(offset, length, block.address, done));
  });
}

/** Zeroes a range the slow way that every writable device has. */
export async function writeZeroes(device: BlockDevice, offset: number, length: number): Promise<void> {
  for (let at = offset, end = offset + length; at < end; at += ZEROES_BYTES) {
    const pieceBytes = Math.min(ZEROES_BYTES, end - at);
    await completed(`write zeroes at ${at}`, (done) => device.write(at, pieceBytes, zeroes(), done));
  }
}

export function flushDevice(device: BlockDevice): Promise<void> {
  return completed('flush', (done) => device.flush(done));
}
