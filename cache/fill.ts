import { IoVector } from '../native/io-vector.js';
import { libc } from '../native/libc.js';
import { PAGE_BYTES } from '../native/memory.js';
import type { CachedObject, PendingFill } from './cached-object.js';
import type { Backing, Completion, Countdown } from './contracts.js';
import type { ObjectIndex } from './object-index.js';
import { NO_PAGE, type Page, PageState } from './page-pool.js';

/**
 * One fetch of consecutive pages, straight into the cache's memory.
 *
 * A write that overtakes it takes the loading pages out of the object. The readers that were already
 * waiting still get them, which is right since they ran beside the write, but nobody later does.
 */
export class Fill implements Completion, PendingFill {
  readonly waiters: Completion[] = [];
  readonly #pages: Page[] = [];
  readonly #vector = IoVector.take();

  constructor(
    private readonly loader: Loader,
    private readonly object: CachedObject,
    readonly firstSlot: number,
    readonly endSlot: number,
  ) {
    const { pool } = loader.index.store;
    for (let slot = firstSlot; slot < endSlot; slot++) {
      const page = pool.allocate(PageState.LOADING);
      const address = pool.addressOf(page);
      const length = Math.min(PAGE_BYTES, loader.backing.sizeBytes - object.offset - slot * PAGE_BYTES);
      if (length < PAGE_BYTES) libc.memset(address, 0, PAGE_BYTES);
      if (length > 0) this.#vector.push(address, length);
      pool.retain(page);
      object.put(slot, page);
      this.#pages.push(page);
    }
    object.fills.push(this);
  }

  start(): void {
    this.loader.loadingBytes += this.#pages.length * PAGE_BYTES;
    this.loader.backing.readVector(this.object.offset + this.firstSlot * PAGE_BYTES, this.#vector, this);
  }

  complete(errno: number): void {
    const { object, firstSlot } = this;
    const { store } = this.loader.index;
    this.loader.loadingBytes -= this.#pages.length * PAGE_BYTES;
    this.#vector.release();
    object.fills.splice(object.fills.indexOf(this), 1);
    for (let at = 0; at < this.#pages.length; at++) {
      const page = this.#pages[at] as Page;
      if (object.holds(firstSlot + at, page)) {
        if (errno === 0) object.setState(firstSlot + at, PageState.CLEAN);
        else object.put(firstSlot + at, NO_PAGE);
      }
      store.pool.drop(page);
    }
    if (object.pageCount > 0) store.touch(object);
    object.settle();
    for (const waiter of this.waiters) waiter.complete(errno);
  }
}

/** Fetches what the cache lacks of a range, and no more. Concurrent misses share a fetch. */
export class Loader {
  loadingBytes = 0;

  constructor(
    readonly index: ObjectIndex,
    readonly backing: Backing,
  ) {}

  /**
   * Gives every page of the range a place, and adds the fetches that it depends on to `countdown`.
   * Returns the new ones, which the caller starts once it has pinned what it needs.
   */
  plan(offset: number, length: number, countdown?: Countdown): Fill[] {
    const { index } = this;
    const end = offset + length;
    const planned: Fill[] = [];
    index.store.makeRoom(this.#missingBytes(offset, end));
    for (let at = offset; at < end; ) {
      const object = index.ensure(at);
      const firstSlot = index.firstSlot(object, at);
      const endSlot = index.endSlot(object, end);
      for (let slot = firstSlot; slot < endSlot; slot++) {
        const gapStart = slot;
        while (slot < endSlot && object.pageAt(slot) === NO_PAGE) slot++;
        if (slot > gapStart) planned.push(new Fill(this, object, gapStart, slot));
      }
      for (const fill of object.fills) {
        if (countdown && fill.firstSlot < endSlot && firstSlot < fill.endSlot) fill.waiters.push(countdown.add());
      }
      at = object.offset + index.objectBytes;
    }
    return planned;
  }

  load(offset: number, length: number, countdown?: Countdown): void {
    for (const fill of this.plan(offset, length, countdown)) fill.start();
    countdown?.complete(0);
  }

  #missingBytes(offset: number, end: number): number {
    const { index } = this;
    let missingBytes = Math.ceil(end / PAGE_BYTES) * PAGE_BYTES - Math.floor(offset / PAGE_BYTES) * PAGE_BYTES;
    for (const object of index.overlapping(offset, end - offset)) {
      for (let slot = index.firstSlot(object, offset), endSlot = index.endSlot(object, end); slot < endSlot; slot++) {
        if (object.pageAt(slot) !== NO_PAGE) missingBytes -= PAGE_BYTES;
      }
    }
    return missingBytes;
  }
}
