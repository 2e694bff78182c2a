import { Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import type { BlockDevice, Borrower, Completion, Range } from '../device.js';
import { BaseDevice } from '../devices/base.js';
import { mergeRanges } from '../ranges.js';

/**
 * A read-only range of a device, which may reach beyond its end. Unlike a slice it keeps its size, and what the device
 * lacks is an error: neither a hole nor the end of a file.
 */
export class WindowDevice extends BaseDevice {
  constructor(
    private readonly inner: BlockDevice,
    private readonly start: number,
    readonly sizeBytes: number,
  ) {
    super();
  }

  get missingBytes(): number {
    return this.sizeBytes - this.#presentBytes(0, this.sizeBytes);
  }

  #presentBytes(offset: number, length: number): number {
    const { inner } = this;
    const innerBytes = inner.sizeBytes - (inner instanceof WindowDevice ? inner.missingBytes : 0);
    return Math.max(0, Math.min(length, innerBytes - this.start - offset));
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#presentBytes(offset, length) < length) done.complete(Errno.EIO);
    else this.inner.read(this.start + offset, length, address, done);
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    return this.#presentBytes(offset, length) === length && this.inner.lend(this.start + offset, length, borrower);
  }

  override async dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]> {
    const presentBytes = this.#presentBytes(offset, length);
    const ranges = presentBytes > 0 ? await this.inner.dataRanges(this.start + offset, presentBytes, maxRanges) : [];
    return mergeRanges([
      ...ranges.map((range) => ({ offset: range.offset - this.start, length: range.length })),
      { offset: offset + presentBytes, length: length - presentBytes },
    ]);
  }
}
