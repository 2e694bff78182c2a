import { PAGE_BYTES } from '../native/memory.js';
import type { Budget } from './budget.js';
import { addTo, CacheCounter, type Completion } from './contracts.js';
import { NO_PAGE, type Page, type PagePool, PageState } from './page-pool.js';

/** What an object costs on the JS heap, with its entries in the index and the LRU lists. */
const HEAP_BYTES = 1024;

/** A fetch of some of an object's pages that is under way. */
export interface PendingFill {
  readonly firstSlot: number;
  readonly endSlot: number;
  readonly waiters: Completion[];
}

/** What an object needs of the index that lists it. */
export interface ObjectOwner {
  readonly id: number;
  readonly counters: Float64Array;
  readonly store: {
    readonly pool: PagePool;
    readonly budget: Budget;
    countPages(object: CachedObject, change: number): void;
  };
  remove(object: CachedObject): boolean;
}

/** The pages that the cache holds of one object, by slot. It exists while it has any. */
export class CachedObject {
  /** Where the object starts in its volume. */
  readonly offset: number;
  readonly fills: PendingFill[] = [];
  /** Which of the store's two lists it belongs to. */
  isReused = false;
  lastUsedMs = 0;
  /** Once this exceeds what the object holds, something was read twice. */
  servedBytes = 0;
  pageCount = 0;
  /** Pages that are dirty or being written. */
  unsavedCount = 0;
  readonly #index: ObjectOwner;
  readonly #pool: PagePool;
  readonly #tablePage: Page;
  readonly #table: Int32Array;

  constructor(index: ObjectOwner, offset: number) {
    this.offset = offset;
    this.#index = index;
    this.#pool = index.store.pool;
    this.#tablePage = this.#pool.allocate(PageState.CLEAN);
    this.#table = this.#pool.asTable(this.#tablePage);
    index.store.budget.addHeld(HEAP_BYTES);
  }

  /** Names the object among those of all volumes, even after it is gone. */
  get key(): string {
    return `${this.#index.id}:${this.offset}`;
  }

  pageAt(slot: number): Page {
    return this.#table[slot] as Page;
  }

  stateAt(slot: number): number {
    return this.#pool.states[this.#table[slot] as Page] as number;
  }

  isPartial(slot: number): boolean {
    return !this.#pool.known.isWhole(this.pageAt(slot));
  }

  /** Whether what the slot has of a range of the volume can be read now. */
  has(slot: number, offset: number, end: number): boolean {
    if (this.stateAt(slot) < PageState.CLEAN) return false;
    const slotOffset = this.offset + slot * PAGE_BYTES;
    return !this.isPartial(slot) || this.#pool.known.covers(this.pageAt(slot), offset - slotOffset, end - slotOffset);
  }

  /** Whether it cannot be read, and is not on its way either. */
  needsFetch(slot: number, offset: number, end: number): boolean {
    const page = this.pageAt(slot);
    if (page === NO_PAGE) return true;
    return this.isPartial(slot) && !this.#pool.known.isBeingCompleted(page) && !this.has(slot, offset, end);
  }

  /** Takes over the caller's reference to `page`, in place of what the slot held. Follow with `settle`. */
  put(slot: number, page: Page): void {
    const old = this.pageAt(slot);
    this.#table[slot] = page;
    this.#countUnsaved(this.#pool.states[old] as number, this.#pool.states[page] as number);
    const change = Number(page !== NO_PAGE) - Number(old !== NO_PAGE);
    this.#index.store.countPages(this, change);
    this.pageCount += change;
    addTo(this.#index.counters, CacheCounter.HELD_BYTES, change * PAGE_BYTES);
    if (old !== NO_PAGE) this.#pool.drop(old);
  }

  setState(slot: number, state: number): void {
    this.#countUnsaved(this.stateAt(slot), state);
    this.#pool.states[this.pageAt(slot)] = state;
  }

  #countUnsaved(oldState: number, newState: number): void {
    const change = Number(newState >= PageState.DIRTY) - Number(oldState >= PageState.DIRTY);
    if (change === 0) return;
    this.unsavedCount += change;
    this.#index.store.budget.addDirty(change * PAGE_BYTES);
    addTo(this.#index.counters, CacheCounter.DIRTY_BYTES, change * PAGE_BYTES);
  }

  /** Forgets the pages of a slot range whose state lies between the two given, inclusive. */
  forget(firstSlot: number, endSlot: number, fromState: number, toState: number): void {
    // Backwards, so that the free list hands the pages out again in ascending order, as one piece.
    for (let slot = endSlot - 1; slot >= firstSlot && this.pageCount > 0; slot--) {
      const state = this.stateAt(slot);
      if (state >= fromState && state <= toState) this.put(slot, NO_PAGE);
    }
    this.settle();
  }

  /** Ends the object if it is empty. Its table is then gone: only `holds` may still be called. */
  settle(): void {
    if (this.pageCount > 0 || !this.#index.remove(this)) return;
    this.#pool.drop(this.#tablePage);
    this.#index.store.budget.addHeld(-HEAP_BYTES);
  }

  holds(slot: number, page: Page): boolean {
    return this.pageCount > 0 && this.pageAt(slot) === page;
  }
}
