import { BlockgateError, Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import type { BlockDevice, Borrower, Completion, Range } from '../device.js';
import { DeviceWrapper } from './base.js';

/** A range of another device, such as a partition. Closing it leaves that device open. */
export class SliceDevice extends DeviceWrapper {
  readonly #start: number;
  readonly #length: number;

  constructor(inner: BlockDevice, offset: number, length: number) {
    super(inner);
    if (!(offset >= 0 && length >= 0 && length <= inner.sizeBytes - offset)) {
      throw new BlockgateError(Errno.EINVAL, `${length} bytes at ${offset} lie outside ${inner.sizeBytes} bytes`);
    }
    this.#start = offset;
    this.#length = length;
  }

  /** Shrinks with the inner device, so that a range inside the slice is always inside that too. */
  override get sizeBytes(): number {
    return Math.max(0, Math.min(this.#length, this.inner.sizeBytes - this.#start));
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    this.inner.read(this.#start + offset, length, address, done);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.inner.write(this.#start + offset, length, address, done);
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.inner.zero(this.#start + offset, length, flags, done);
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.inner.trim(this.#start + offset, length, done);
  }

  override async dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]> {
    const ranges = await this.inner.dataRanges(this.#start + offset, length, maxRanges);
    return ranges.map((range) => ({ offset: range.offset - this.#start, length: range.length }));
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    return this.inner.lend(this.#start + offset, length, borrower);
  }

  override prefetch(offset: number, length: number, done: Completion): void {
    this.inner.prefetch(this.#start + offset, length, done);
  }

  override async close(): Promise<void> {}
}
