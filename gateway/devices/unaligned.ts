/** Byte-granular I/O on a device that moves only whole units, as O_DIRECT, a cipher or a strict server does. */
import { withBlock } from '../../native/arena.js';
import { Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { libc } from '../../native/libc.js';
import { type BlockDevice, type Completion, type Range, ZeroFlag } from '../device.js';
import { completed, completeWith, writeZeroes } from '../io/device-io.js';
import { clipRanges, narrowRange, subtractRanges, widenRange } from '../ranges.js';
import { DeviceWrapper } from './base.js';
import { OrderedWrites } from './ordered-writes.js';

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

class UnalignedAccess extends DeviceWrapper {
  constructor(
    inner: BlockDevice,
    private readonly unitBytes: number,
  ) {
    super(inner);
  }

  #isAligned(offset: number, length: number): boolean {
    return offset % this.unitBytes === 0 && length % this.unitBytes === 0;
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#isAligned(offset, length)) this.inner.read(offset, length, address, done);
    else completeWith(readUnaligned(this.inner, this.unitBytes, { offset, length }, address), done);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#isAligned(offset, length)) this.inner.write(offset, length, address, done);
    else completeWith(writeUnaligned(this.inner, this.unitBytes, { offset, length }, address), done);
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    if (this.#isAligned(offset, length)) this.inner.zero(offset, length, flags, done);
    else if (flags & ZeroFlag.FAST_ONLY) done.complete(Errno.ENOTSUP);
    else completeWith(this.#zeroWithEdges({ offset, length }, flags), done);
  }

  async #zeroWithEdges(range: Range, flags: number): Promise<void> {
    const { offset, length } = narrowRange(range, this.unitBytes);
    if (length > 0) await completed('zero', (done) => this.inner.zero(offset, length, flags, done));
    for (const edge of subtractRanges([range], length > 0 ? [{ offset, length }] : []))
      await writeZeroes(this, edge.offset, edge.length);
  }

  override trim(offset: number, length: number, done: Completion): void {
    const units = narrowRange({ offset, length }, this.unitBytes);
    if (units.length > 0) this.inner.trim(units.offset, units.length, done);
    else done.complete(0);
  }

  override async dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]> {
    const whole = widenRange({ offset, length }, this.unitBytes);
    return clipRanges(await this.inner.dataRanges(whole.offset, whole.length, maxRanges), offset, length);
  }

  override lend(): boolean {
    return false;
  }
}

/** Takes any range, and keeps overlapping changes in order. The size of `device` is a whole number of units. */
export function withByteAccess(device: BlockDevice, unitBytes: number): BlockDevice {
  const access = unitBytes === 1 ? device : new UnalignedAccess(device, unitBytes);
  return device.readOnly ? access : new OrderedWrites(access, unitBytes);
}
