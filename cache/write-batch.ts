import { IoVector } from '../native/io-vector.js';
import { isAllZero, PAGE_BYTES } from '../native/memory.js';
import type { CachedObject } from './cached-object.js';
import type { Backing, Completion } from './contracts.js';
import type { Journal } from './journal.js';
import { NO_PAGE, type Page, PageState } from './page-pool.js';
import type { CacheStore } from './store.js';

/** Consecutive pages of one object on their way to the backing, pinned so that they cannot change. */
export class WriteRun {
  readonly #pages: Page[] = [];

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
  }

  get length(): number {
    return this.#pages.length * PAGE_BYTES;
  }

  write(backing: Backing, journal: Journal | undefined, done: Completion): void {
    const offset = this.object.offset + this.firstSlot * PAGE_BYTES;
    const vector = IoVector.take();
    for (const page of this.#pages) {
      // The volume may end inside the last page, or have been shrunk from outside.
      const length = Math.min(PAGE_BYTES, backing.sizeBytes - offset - vector.totalBytes);
      if (length > 0) vector.push(this.store.pool.addressOf(page), length);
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
  let start = -1;
  let end = -1;
  for (let slot = 0; slot <= slotCount; slot++) {
    const page = slot < slotCount ? object.pageAt(slot) : NO_PAGE;
    const state = store.pool.states[page];
    if (state === PageState.DIRTY) {
      if (start < 0) start = slot;
      end = slot + 1;
    } else if (
      start >= 0 &&
      !(bridge && state === PageState.CLEAN && !isAllZero(store.pool.addressOf(page), PAGE_BYTES))
    ) {
      runs.push(new WriteRun(store, object, start, end));
      start = -1;
    }
  }
  return runs;
}
