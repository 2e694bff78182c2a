import { Block } from '../native/arena.js';
import type { Address } from '../native/ffi.js';
import { IoVector } from '../native/io-vector.js';
import { libc } from '../native/libc.js';
import { PAGE_BYTES } from '../native/memory.js';
import type { CachedObject, PendingFill } from './cached-object.js';
import type { Backing, Completion } from './contracts.js';
import { NO_PAGE, type Page, PageState } from './page-pool.js';
import type { CacheStore } from './store.js';

/** Takes what a fetch brings of bytes that the cache has already. Nobody reads it. */
const waste = Block.take(PAGE_BYTES);

export interface FillHost {
  readonly store: CacheStore;
  readonly backing: Backing;
  loadingBytes: number;
}

/**
 * One fetch of consecutive slots, straight into the cache's memory: into new pages, and around the known bytes of
 * pages that were written in part.
 *
 * A write that overtakes it takes its pages out of the object. The readers that were already
 * waiting still get them, which is right since they ran beside the write, but nobody later does.
 */
export class Fill implements Completion, PendingFill {
  readonly waiters: Completion[] = [];
  /** NO_PAGE for a slot that it only passes over. */
  readonly #pages: Page[] = [];
  readonly #vector = IoVector.take();
  /** The volume may end inside the last page. */
  #leftBytes: number;

  /** The most entries that a slot adds to the vector. */
  static piecesFor(object: CachedObject, slot: number): number {
    return object.isPartial(slot) ? 3 : 1;
  }

  constructor(
    private readonly host: FillHost,
    private readonly object: CachedObject,
    readonly firstSlot: number,
    readonly endSlot: number,
  ) {
    this.#leftBytes = host.backing.sizeBytes - object.offset - firstSlot * PAGE_BYTES;
    for (let slot = firstSlot; slot < endSlot; slot++) {
      const page = this.#addSlot(slot);
      if (page !== NO_PAGE) host.store.pool.retain(page);
      this.#pages.push(page);
    }
    object.fills.push(this);
  }

  #addSlot(slot: number): Page {
    const { pool } = this.host.store;
    const { known } = pool;
    let page = this.object.pageAt(slot);
    if (page === NO_PAGE) {
      page = pool.allocate(PageState.LOADING);
      this.object.put(slot, page);
      this.#addPiece(pool.addressOf(page), PAGE_BYTES);
    } else if (known.isWhole(page) || known.isBeingCompleted(page)) {
      this.#addPiece(waste.address, PAGE_BYTES);
      return NO_PAGE;
    } else {
      const [start, end] = [known.startOf(page), known.endOf(page)];
      known.beginCompleting(page);
      this.#addPiece(pool.addressOf(page), start);
      this.#addPiece(waste.address, end - start);
      this.#addPiece(pool.addressOf(page) + end, PAGE_BYTES - end);
    }
    return page;
  }

  #addPiece(address: Address, length: number): void {
    const insideBytes = Math.max(0, Math.min(length, this.#leftBytes));
    if (insideBytes > 0) this.#vector.push(address, insideBytes);
    if (insideBytes < length) libc.memset(address + insideBytes, 0, length - insideBytes);
    this.#leftBytes -= length;
  }

  start(): void {
    this.host.loadingBytes += this.#pages.length * PAGE_BYTES;
    this.host.backing.readVector(this.object.offset + this.firstSlot * PAGE_BYTES, this.#vector, this);
  }

  complete(errno: number): void {
    const { object, firstSlot } = this;
    const { store } = this.host;
    const { pool } = store;
    this.host.loadingBytes -= this.#pages.length * PAGE_BYTES;
    this.#vector.release();
    object.fills.splice(object.fills.indexOf(this), 1);
    for (let at = 0; at < this.#pages.length; at++) {
      const page = this.#pages[at] as Page;
      if (page === NO_PAGE) continue;
      if (pool.known.isBeingCompleted(page)) {
        pool.known.endCompleting(page, errno === 0);
      } else if (object.holds(firstSlot + at, page)) {
        if (errno === 0) object.setState(firstSlot + at, PageState.CLEAN);
        else object.put(firstSlot + at, NO_PAGE);
      }
      pool.drop(page);
    }
    if (object.pageCount > 0) store.touch(object);
    object.settle();
    for (const waiter of this.waiters) waiter.complete(errno);
  }
}
