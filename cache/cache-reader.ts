import { KIB, PAGE_BYTES } from '../native/memory.js';
import type { CachedObject } from './cached-object.js';
import { addTo, CacheCounter, type Completion, Countdown, type MemoryBorrower } from './contracts.js';
import type { Loader } from './fill.js';
import type { ObjectIndex } from './object-index.js';
import { type Page, type PagePool, PageState } from './page-pool.js';
import { ReadAhead } from './read-ahead.js';

/** Scanners that read out of order still use large requests. */
const MAX_RANDOM_READ_BYTES = 64 * KIB;

/** Keeps the pieces of a read pinned until the pages that were missing have arrived. */
class PendingRead implements MemoryBorrower {
  readonly #addressesAndLengths: number[] = [];

  constructor(
    private readonly pool: PagePool,
    private readonly borrower: MemoryBorrower,
  ) {}

  takeMemory(address: number, length: number): void {
    this.#addressesAndLengths.push(address, length);
  }

  complete(errno: number): void {
    const pieces = this.#addressesAndLengths;
    for (let at = 0; at < pieces.length; at += 2) {
      if (errno === 0) this.borrower.takeMemory(pieces[at] as number, pieces[at + 1] as number, this.pool);
      else this.pool.release(pieces[at] as number, pieces[at + 1] as number);
    }
    this.borrower.complete(errno);
  }
}

/** Answers reads by lending the cache's pages. A hit completes at once and allocates nothing. */
export class CacheReader {
  readonly #loader: Loader;
  readonly #index: ObjectIndex;
  readonly #pool: PagePool;
  readonly #readAhead: ReadAhead;

  constructor(loader: Loader) {
    this.#loader = loader;
    this.#index = loader.index;
    this.#pool = loader.index.store.pool;
    this.#readAhead = new ReadAhead(loader);
  }

  lend(offset: number, length: number, borrower: MemoryBorrower): void {
    const stream = this.#readAhead.follow(offset, length);
    const isRandom = stream === undefined && length <= MAX_RANDOM_READ_BYTES;
    if (this.#isReadable(offset, offset + length)) {
      addTo(this.#index.counters, CacheCounter.HITS, 1);
      this.#pin(offset, offset + length, isRandom, borrower);
      borrower.complete(0);
    } else {
      addTo(this.#index.counters, CacheCounter.MISSES, 1);
      const pending = new PendingRead(this.#pool, borrower);
      const countdown = new Countdown(pending);
      const fills = this.#loader.plan(offset, length, countdown);
      this.#pin(offset, offset + length, isRandom, pending);
      for (const fill of fills) fill.start();
      countdown.complete(0);
    }
    if (stream !== undefined) this.#readAhead.advance(stream);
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
        if (object.stateAt(slot) < PageState.CLEAN) return false;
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
