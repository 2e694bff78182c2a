/** Byte-granular I/O on a device that moves only whole units between aligned addresses, as O_DIRECT does. */
import { withBlock } from '../../../native/arena.js';
import type { Address } from '../../../native/ffi.js';
import { libc } from '../../../native/libc.js';
import type { BlockDevice, Range } from '../../device.js';
import { completed } from '../../io/device-io.js';
import { widenRange } from '../../ranges.js';

export function readUnaligned(device: BlockDevice, unitBytes: number, range: Range, address: Address): Promise<void> {
  const whole = widenRange(range, unitBytes);
  return withBlock(whole.length, async (bounce) => {
    await completed('read', (done) => device.read(whole.offset, whole.length, bounce.address, done));
    libc.memcpy(address, bounce.address + (range.offset - whole.offset), range.length);
  });
}

/** Reads, modifies and writes the edge units, so no other change to them may be in flight. */
export function writeUnaligned(device: BlockDevice, unitBytes: number, range: Range, address: Address): Promise<void> {
  const whole = widenRange(range, unitBytes);
  return withBlock(whole.length, async (bounce) => {
    for (const at of new Set([0, whole.length - unitBytes])) {
      await completed('read', (done) => device.read(whole.offset + at, unitBytes, bounce.address + at, done));
    }
    libc.memcpy(bounce.address + (range.offset - whole.offset), address, range.length);
    await completed('write', (done) => device.write(whole.offset, whole.length, bounce.address, done));
  });
}
