import { IoVector } from '../native/io-vector.js';
import { isAllZero, PAGE_BYTES } from '../native/memory.js';
import type { CachedObject } from './cached-object.js';
import type { Backing, Completion } from './contracts.js';
import type { Journal } from './journal.js';
import { type Page, PageState } from './page-pool.js';
import type { CacheStore } from './store.js';

/** Consecutive pages of one object on their way to the backing, pinned so that they cannot change. */
export class WriteRun {
  readonly #pages: Page[] = [];
  /** The unknown bytes of its first and its last page. */
  readonly #headGapBytes: number;
  readonly #tailGapBytes: number;

  constructor(
    private readonly store: CacheStore,
    private readonly object: CachedObject,
    private readonly firstSlot: number,
    endSlot: number,
  ) {
    for (let slot = firstSlot; slot < endSlot; slot++) {
      if (object.stateAt(slot) === PageState.DIRTY) object.setState(slot, PageState.WRITING);
      store.pool.retain(object.pageAt(slot));
      this.#pages.push(object.pageAt(slot));
    }
    this.#headGapBytes = store.pool.known.startOf(object.pageAt(firstSlot));
    this.#tailGapBytes = PAGE_BYTES - store.pool.known.endOf(object.pageAt(endSlot - 1));
  }

  get length(): number {
    return this.#pages.length * PAGE_BYTES;
  }

  write(backing: Backing, journal: Journal | undefined, done: Completion): void {
    const firstPageAt = this.object.offset + this.firstSlot * PAGE_BYTES;
    const offset = firstPageAt + this.#headGapBytes;
    // The volume may end inside the last page, or have been shrunk from outside.
    const end = Math.min(firstPageAt + this.length - this.#tailGapBytes, backing.sizeBytes);
    const vector = IoVector.take();
    for (let at = offset, index = 0; at < end; index++) {
      const skippedBytes = at % PAGE_BYTES;
      const length = Math.min(PAGE_BYTES - skippedBytes, end - at);
      vector.push(this.store.pool.addressOf(this.#pages[index] as Page) + skippedBytes, length);
      at += length;
    }
    const complete = (errno: number) => {
      vector.release();
      this.finish(errno, journal);
      done.complete(errno);
    };
    if (vector.count === 0) complete(0);
    else backing.writeVector(offset, vector, { complete });
  }

  /** Pages that failed are dirty again. Those that a newer write has replaced are no longer the object's. */
  finish(errno: number, journal?: Journal): void {
    const { object, store } = this;
    // Backwards, so that the journal and the pool hand them out again as neighbours, which one call can fill.
    for (let at = this.#pages.length - 1; at >= 0; at--) {
      const page = this.#pages[at] as Page;
      const slot = this.firstSlot + at;
      if (object.holds(slot, page) && object.stateAt(slot) === PageState.WRITING) {
        object.setState(slot, errno === 0 ? PageState.CLEAN : PageState.DIRTY);
        if (errno === 0) journal?.release(object.offset + slot * PAGE_BYTES);
      }
      store.pool.drop(page);
    }
    if (object.pageCount > 0) store.touch(object);
  }
}

export function countDirtyRuns(object: CachedObject, slotCount: number): number {
  let runs = 0;
  for (let slot = 0, wasDirty = false; slot < slotCount && object.pageCount > 0; slot++) {
    const isDirty = object.stateAt(slot) === PageState.DIRTY;
    if (isDirty && !wasDirty) runs++;
    wasDirty = isDirty;
  }
  return runs;
}

/**
 * Takes all dirty pages of an object as runs. With `bridge`, clean pages between them are written again
 * to make fewer, longer runs; but not pages of zeroes, which may be holes that would become allocated.
 */
export function takeDirtyRuns(store: CacheStore, object: CachedObject, bridge: boolean): WriteRun[] {
  const runs: WriteRun[] = [];
  if (object.unsavedCount === 0) return runs;
  const slotCount = store.objectBytes / PAGE_BYTES;
  const { pool } = store;
  let start = -1;
  let end = -1;
  const endRun = () => {
    if (start >= 0) runs.push(new WriteRun(store, object, start, end));
    start = -1;
  };
  const isBridge = (page: Page) =>
    pool.states[page] === PageState.CLEAN && pool.known.isWhole(page) && !isAllZero(pool.addressOf(page), PAGE_BYTES);
  for (let slot = 0; slot < slotCount; slot++) {
    const page = object.pageAt(slot);
    if (pool.states[page] === PageState.DIRTY) {
      if (pool.known.startOf(page) > 0) endRun();
      if (start < 0) start = slot;
      end = slot + 1;
      if (pool.known.endOf(page) < PAGE_BYTES) endRun();
    } else if (start >= 0 && !(bridge && isBridge(page))) {
      endRun();
    }
  }
  endRun();
  return runs;
}
