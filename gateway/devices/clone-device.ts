import type { CacheReader } from '../../cache/cache-reader.js';
import type { MemoryBorrower } from '../../cache/contracts.js';
import { Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import type { ChunkMap } from '../chunk-map.js';
import type { BlockDevice, Borrower, Completion, Lender } from '../device.js';
import { DeviceWrapper } from './base.js';

/** One step from a clone, or from one of its ancestors, up to the parent. */
export interface Generation {
  /** Where the child may have data of its own. Elsewhere it reads as the parent does, up to `overlapBytes`. */
  readonly ownData: ChunkMap;
  overlapBytes: number;
  /** Its `reader` is absent while there is nobody to share with, and once the parent is gone. */
  readonly parent: { readonly reader: CacheReader | undefined };
}

/** A read of a parent that the clone itself repeats if it fails: the clone may have been flattened meanwhile. */
class InheritedRead implements MemoryBorrower {
  constructor(
    private readonly borrower: Borrower,
    private readonly repeat: () => void,
  ) {}

  takeMemory(address: Address, length: number, lender: Lender): void {
    this.borrower.takeMemory(address, length, lender);
  }

  complete(errno: number): void {
    if (errno === 0) this.borrower.complete(0);
    else this.repeat();
  }
}

/**
 * Answers the reads of what a clone has never changed from the cache of its ancestor, which other clones share.
 * Every change must pass through here, and `inner` must be able to lend.
 */
export class CloneDevice extends DeviceWrapper {
  #isClosed = false;

  /** The first of `generations` is the clone's own. */
  constructor(
    inner: BlockDevice,
    private readonly generations: readonly [Generation, ...Generation[]],
  ) {
    super(inner);
  }

  /** That of the furthest ancestor which has the same bytes in the range, since the most clones share that one. */
  #readerFor(offset: number, length: number): CacheReader | undefined {
    let reader: CacheReader | undefined;
    for (const { ownData, overlapBytes, parent } of this.generations) {
      if (offset + length > overlapBytes || ownData.touches(offset, length)) break;
      reader = parent.reader ?? reader;
    }
    return reader;
  }

  #repeat(offset: number, length: number, done: Completion, read: () => void): void {
    if (this.#isClosed || length > this.sizeBytes - offset) done.complete(Errno.EIO);
    else read();
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    const reader = this.#readerFor(offset, length);
    if (reader === undefined) return this.inner.lend(offset, length, borrower);
    const repeat = () => this.#repeat(offset, length, borrower, () => this.inner.lend(offset, length, borrower));
    reader.lend(offset, length, new InheritedRead(borrower, repeat));
    return true;
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    const reader = this.#readerFor(offset, length);
    const readOwn = () => this.inner.read(offset, length, address, done);
    const complete = (errno: number) => (errno === 0 ? done.complete(0) : this.#repeat(offset, length, done, readOwn));
    if (reader === undefined) readOwn();
    else reader.read(offset, length, address, { complete });
  }

  override prefetch(offset: number, length: number, done: Completion): void {
    const reader = this.#readerFor(offset, length);
    if (reader === undefined) this.inner.prefetch(offset, length, done);
    else reader.prefetch(offset, length, { complete: () => done.complete(0) });
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.generations[0].ownData.add(offset, length);
    this.inner.write(offset, length, address, done);
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.generations[0].ownData.add(offset, length);
    this.inner.zero(offset, length, flags, done);
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.generations[0].ownData.add(offset, length);
    this.inner.trim(offset, length, done);
  }

  override close(): Promise<void> {
    this.#isClosed = true;
    return this.inner.close();
  }
}
