/** The one device interface. Backends implement it, wrappers add to it, NBD, FUSE and copying consume it. */
import type { Completion, MemoryBorrower } from '../cache/contracts.js';
import type { Address } from '../native/ffi.js';

export type { Completion, Lender } from '../cache/contracts.js';

export interface Range {
  readonly offset: number;
  readonly length: number;
}

export const ZeroFlag = {
  /** Leave the range provisioned. */
  KEEP_ALLOCATED: 1,
  /** Fail at once with ENOTSUP, changing nothing, unless zeroing beats writing. */
  FAST_ONLY: 2,
} as const;

export interface Borrower extends MemoryBorrower {
  /** Whether `takeFile` may be called. */
  readonly takesFiles: boolean;
  /** Lends the whole read, which is in the kernel's cache of the file that `ticket` stands for in `lentFiles`. */
  takeFile(ticket: number, offset: number, length: number): void;
}

/**
 * A device belongs to the thread that opened it. Callers check at the edge that ranges are non-empty and
 * inside the device, and that a read-only one is not changed; any byte alignment is allowed. Memory at
 * `address` is the device's until it completes. Operations may complete in any order.
 */
export interface BlockDevice {
  /** Changes if the volume is resized from outside. */
  readonly sizeBytes: number;
  readonly readOnly: boolean;

  /** Fills the whole range or fails; never a short read. */
  read(offset: number, length: number, address: Address, done: Completion): void;
  /** Once completed, every later read sees it. It is durable only after a flush. */
  write(offset: number, length: number, address: Address, done: Completion): void;
  /** Makes exactly this range read as zeroes. `flags` are `ZeroFlag` bits. */
  zero(offset: number, length: number, flags: number, done: Completion): void;
  /** Frees what it can of the range, whose contents are then undefined. */
  trim(offset: number, length: number, done: Completion): void;
  /** Makes all completed changes durable, whoever made them. */
  flush(done: Completion): void;

  /**
   * The parts of the range that may hold data, sorted and apart; all else reads as zeroes.
   * Answering with the whole range is always safe. A caller that has use for only the first `maxRanges` lets the
   * device stop looking after those, and add one last range that covers all the rest from the next data on.
   */
  dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]>;

  /** A read without a copy. False means that nothing was started, and the caller should `read`. */
  lend(offset: number, length: number, borrower: Borrower): boolean;
  /** A hint that the range will be read soon. */
  prefetch(offset: number, length: number, done: Completion): void;
  /** Brings `sizeBytes` up to date. Rejects if the device can no longer be used. */
  refresh(): Promise<void>;
  /** Flushes and frees the device, once nothing is in flight. Rejects if data may have been lost. */
  close(): Promise<void>;
}

/** The largest size at which every byte offset is an exact JavaScript number. */
export const MAX_DEVICE_BYTES = 2 ** 53;
