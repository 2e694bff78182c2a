import { IoVector } from '../native/io-vector.js';
import { PAGE_BYTES } from '../native/memory.js';
import type { CachedObject } from './cached-object.js';
import type { Backing, Countdown } from './contracts.js';
import { Fill, type FillHost } from './fill.js';
import type { ObjectIndex } from './object-index.js';
import { NO_PAGE, PageState } from './page-pool.js';
import type { CacheStore } from './store.js';

/** Fetching this many cached pages again costs less than a second request for what lies behind them. */
const MAX_PASSED_SLOTS = 16;

/** Fetches what the cache lacks of a range. Concurrent misses share a fetch. */
export class Loader implements FillHost {
  readonly store: CacheStore;
  loadingBytes = 0;

  constructor(
    readonly index: ObjectIndex,
    readonly backing: Backing,
  ) {
    this.store = index.store;
  }

  /**
   * Gives every page of the range a place, and adds the fetches that it depends on to `countdown`.
   * Returns the new ones, which the caller starts once it has pinned what it needs.
   */
  plan(offset: number, length: number, countdown?: Countdown): Fill[] {
    const { index } = this;
    const end = offset + length;
    const planned: Fill[] = [];
    this.store.makeRoom(this.missingBytes(offset, end));
    for (let at = offset; at < end; ) {
      const object = index.ensure(at);
      const firstSlot = index.firstSlot(object, at);
      const endSlot = index.endSlot(object, end);
      for (let slot = firstSlot; slot < endSlot; ) {
        const fillEnd = this.#endOfFill(object, slot, offset, end);
        if (fillEnd > slot) planned.push(new Fill(this, object, slot, fillEnd));
        slot = Math.max(fillEnd, slot + 1);
      }
      for (const fill of object.fills) {
        if (countdown && fill.firstSlot < endSlot && firstSlot < fill.endSlot) fill.waiters.push(countdown.add());
      }
      at = object.offset + index.objectBytes;
    }
    return planned;
  }

  /** Where a fetch for the range ends that starts at `firstSlot`: there already, if that slot needs none. */
  #endOfFill(object: CachedObject, firstSlot: number, offset: number, end: number): number {
    const endSlot = this.index.endSlot(object, end);
    let fillEnd = firstSlot;
    for (let slot = firstSlot, pieceCount = 0; slot < endSlot; slot++) {
      pieceCount += Fill.piecesFor(object, slot);
      if (pieceCount > IoVector.CAPACITY) break;
      if (object.needsFetch(slot, offset, end)) fillEnd = slot + 1;
      else if (slot === firstSlot || slot - fillEnd >= MAX_PASSED_SLOTS || object.stateAt(slot) === PageState.LOADING)
        break;
    }
    return fillEnd;
  }

  load(offset: number, length: number, countdown?: Countdown): void {
    for (const fill of this.plan(offset, length, countdown)) fill.start();
    countdown?.complete(0);
  }

  /** The size of the range's pages that the cache neither has nor is fetching. */
  missingBytes(offset: number, end: number): number {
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
