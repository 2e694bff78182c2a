import type { Address } from '../native/ffi.js';
import { IoVector } from '../native/io-vector.js';
import { KIB, PAGE_BYTES } from '../native/memory.js';
import type { Admission } from './admission.js';
import { CopyingBorrower, LentBlock, PendingRead } from './borrowers.js';
import type { CachedObject } from './cached-object.js';
import { addTo, CacheCounter, type Completion, Countdown, type MemoryBorrower } from './contracts.js';
import type { Loader } from './loader.js';
import type { ObjectIndex } from './object-index.js';
import type { Page, PagePool } from './page-pool.js';
import { ReadAhead } from './read-ahead.js';

/** Scanners that read out of order still use large requests. */
const MAX_RANDOM_READ_BYTES = 64 * KIB;

/** Answers reads by lending the cache's pages. A hit completes at once and allocates nothing. */
export class CacheReader {
  readonly #loader: Loader;
  readonly #index: ObjectIndex;
  readonly #pool: PagePool;
  readonly #readAhead: ReadAhead;

  /** `counters` are indexed by `CacheCounter`. Without `admission`, all that is read is kept. */
  constructor(
    loader: Loader,
    private readonly counters: Float64Array,
    private readonly admission: Admission | undefined,
  ) {
    this.#loader = loader;
    this.#index = loader.index;
    this.#pool = loader.index.store.pool;
    this.#readAhead = new ReadAhead(loader);
  }

  lend(offset: number, length: number, borrower: MemoryBorrower): void {
    if (this.#lendPages(offset, length, borrower)) return;
    const lent = new LentBlock(length, borrower);
    this.#readPast(offset, length, lent.address, lent);
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    if (!this.#lendPages(offset, length, new CopyingBorrower(address, done)))
      this.#readPast(offset, length, address, done);
  }

  /** False, with nothing begun, for a miss that is not worth keeping. */
  #lendPages(offset: number, length: number, borrower: MemoryBorrower): boolean {
    const stream = this.#readAhead.follow(offset, length);
    const isRandom = stream === undefined && length <= MAX_RANDOM_READ_BYTES;
    const isWorthKeeping = this.admission?.noteRead(offset, length) !== false || stream !== undefined;
    if (this.#isReadable(offset, offset + length)) {
      addTo(this.counters, CacheCounter.HITS, 1);
      this.#pin(offset, offset + length, isRandom, borrower);
      borrower.complete(0);
    } else {
      addTo(this.counters, CacheCounter.MISSES, 1);
      if (!isWorthKeeping && this.#mayPass(offset, length)) return false;
      const pending = new PendingRead(this.#pool, borrower);
      const countdown = new Countdown(pending);
      const fills = this.#loader.plan(offset, length, countdown);
      this.#pin(offset, offset + length, isRandom, pending);
      for (const fill of fills) fill.start();
      countdown.complete(0);
    }
    if (stream !== undefined) this.#readAhead.advance(stream);
    return true;
  }

  /** Whether the backing has all of the range, and the cache little. */
  #mayPass(offset: number, length: number): boolean {
    if (this.#index.overlapping(offset, length).some((object) => object.unsavedCount > 0)) return false;
    return this.#loader.missingBytes(offset, offset + length) > length / 2;
  }

  #readPast(offset: number, length: number, address: Address, done: Completion): void {
    const loader = this.#loader;
    const vector = IoVector.take().push(address, length);
    loader.loadingBytes += length;
    loader.backing.readVector(offset, vector, {
      complete(errno) {
        loader.loadingBytes -= length;
        vector.release();
        done.complete(errno);
      },
    });
  }

  /** Loads the start of the range, as much as cannot push out the working set. */
  prefetch(offset: number, length: number, done: Completion): void {
    const roomBytes = Math.floor(this.#index.store.scanReserveBytes - this.#loader.loadingBytes);
    if (roomBytes <= 0) done.complete(0);
    else this.#loader.load(offset, Math.min(length, roomBytes), new Countdown(done));
  }

  #isReadable(offset: number, end: number): boolean {
    const index = this.#index;
    for (let at = offset; at < end; ) {
      const object = index.find(at);
      if (object === undefined) return false;
      for (let slot = index.firstSlot(object, at), endSlot = index.endSlot(object, end); slot < endSlot; slot++) {
        if (!object.has(slot, offset, end)) return false;
      }
      at = object.offset + index.objectBytes;
    }
    return true;
  }

  /** Lends the pages of the range, those that are neighbours in memory as one piece. */
  #pin(offset: number, end: number, isRandom: boolean, borrower: MemoryBorrower): void {
    const index = this.#index;
    const pool = this.#pool;
    for (let at = offset; at < end; ) {
      const object = index.find(at) as CachedObject;
      const endSlot = index.endSlot(object, end);
      index.store.recordRead(object, Math.min(end, object.offset + index.objectBytes) - at, isRandom);
      for (let slot = index.firstSlot(object, at); slot < endSlot; ) {
        const skippedBytes = at - object.offset - slot * PAGE_BYTES;
        const firstPage = object.pageAt(slot);
        let page: Page = firstPage;
        do pool.retain(page++);
        while (++slot < endSlot && object.pageAt(slot) === page);
        const pieceEnd = Math.min(end, object.offset + slot * PAGE_BYTES);
        borrower.takeMemory(pool.addressOf(firstPage) + skippedBytes, pieceEnd - at, pool);
        at = pieceEnd;
      }
    }
  }
}
