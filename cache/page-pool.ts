import { type Address, viewOf } from '../native/ffi.js';
import {
  alignDown,
  allowHugePages,
  GIB,
  PAGE_BYTES,
  Reservation,
  returnMemory,
  SYSTEM_PAGE_BYTES,
} from '../native/memory.js';
import type { Budget } from './budget.js';
import type { Lender } from './contracts.js';
import { KnownBytes } from './known-bytes.js';

/** A page's number in its pool. */
export type Page = number;
export const NO_PAGE = 0;

/** In this order: from CLEAN on a page can be read, and from DIRTY on it is the only copy of its data. */
export const PageState = { ABSENT: 0, LOADING: 1, CLEAN: 2, DIRTY: 3, WRITING: 4 } as const;

/** Address space beyond the budget, for pages that requests in flight pin. */
const OVERDRAFT_BYTES = 64 * GIB;
const PAGES_PER_WINDOW = GIB / PAGE_BYTES;
/** A frame is one page of the system: the unit in which memory is taken, given back and charged to the budget. */
const PAGES_PER_FRAME = SYSTEM_PAGE_BYTES / PAGE_BYTES;
/** Kept free, so that taking a whole frame for one page does not overdraw the budget. */
const HEADROOM_BYTES = 2 * (SYSTEM_PAGE_BYTES - PAGE_BYTES);

/**
 * One thread's cache memory, as reference-counted 4 KiB pages. A page with more than one reference is
 * on loan or in flight, and its known bytes must not change. Freed pages stay resident for reuse until `shrink`.
 */
export class PagePool implements Lender {
  /** Indexed by page. NO_PAGE is always ABSENT. */
  readonly states: Uint8Array;
  readonly known: KnownBytes;
  readonly #budget: Budget;
  readonly #base: Address;
  readonly #references: Uint32Array;
  readonly #reservations: { memory: Reservation; bytesPerPage: number }[] = [];
  readonly #residentFree: Page[] = [];
  /** The first page of each. */
  readonly #returnedFrames: Page[] = [];
  readonly #windows: ArrayBufferLike[] = [];
  #neverUsed: Page = PAGES_PER_FRAME;

  constructor(budget: Budget) {
    const pageCount = Math.ceil((budget.limitBytes + OVERDRAFT_BYTES) / GIB) * PAGES_PER_WINDOW;
    const reserve = (bytesPerPage: number, stepBytes?: number) => {
      const memory = new Reservation(pageCount * bytesPerPage, stepBytes);
      this.#reservations.push({ memory, bytesPerPage });
      return memory.address;
    };
    this.#budget = budget;
    this.#base = reserve(PAGE_BYTES);
    allowHugePages(this.#base, budget.limitBytes, true);
    this.states = viewOf(reserve(1, SYSTEM_PAGE_BYTES), pageCount);
    const reserveWords = () => new Uint32Array(viewOf(reserve(4, SYSTEM_PAGE_BYTES), pageCount * 4).buffer);
    this.#references = reserveWords();
    this.known = new KnownBytes(reserveWords());
    this.#commit(this.#neverUsed);
  }

  #commit(pageCount: number): void {
    if (pageCount > this.states.length) throw new Error('the cache ran out of address space');
    for (const { memory, bytesPerPage } of this.#reservations) memory.commit(pageCount * bytesPerPage);
  }

  /** Free pages that are resident, and so still charged to the budget. */
  get idleBytes(): number {
    return this.#residentFree.length * PAGE_BYTES;
  }

  /** What can be allocated without going over the budget. */
  get roomBytes(): number {
    return this.idleBytes + this.#budget.freeBytes - HEADROOM_BYTES;
  }

  get usedPages(): number {
    return this.#neverUsed - (1 + this.#returnedFrames.length) * PAGES_PER_FRAME - this.#residentFree.length;
  }

  addressOf(page: Page): Address {
    return this.#base + page * PAGE_BYTES;
  }

  /** A whole page with one reference. It never waits: without room it overdraws the budget. */
  allocate(state: number): Page {
    const page = this.#residentFree.pop() ?? this.#takeFrame();
    this.#references[page] = 1;
    this.states[page] = state;
    this.known.set(page, 0, PAGE_BYTES);
    return page;
  }

  /** Returns its first page. The others are free. */
  #takeFrame(): Page {
    let first = this.#returnedFrames.pop();
    if (first === undefined) {
      first = this.#neverUsed;
      this.#commit(first + PAGES_PER_FRAME);
      this.#neverUsed += PAGES_PER_FRAME;
    }
    for (let page = first + PAGES_PER_FRAME - 1; page > first; page--) this.#residentFree.push(page);
    this.#budget.addHeld(SYSTEM_PAGE_BYTES);
    return first;
  }

  isShared(page: Page): boolean {
    return (this.#references[page] as number) > 1;
  }

  retain(page: Page): void {
    (this.#references[page] as number)++;
  }

  drop(page: Page): void {
    if (this.#references[page] === 0) throw new Error('a cache page was freed twice');
    if (--(this.#references[page] as number) === 0) this.#residentFree.push(page);
  }

  release(address: Address, length: number): void {
    const first = Math.floor((address - this.#base) / PAGE_BYTES);
    for (let page = Math.floor((address + length - 1 - this.#base) / PAGE_BYTES); page >= first; page--)
      this.drop(page);
  }

  /** The page as 1024 zeroed 32-bit numbers. */
  asTable(page: Page): Int32Array {
    const index = Math.floor(page / PAGES_PER_WINDOW);
    // No single view can span a large cache.
    const window = this.#windows[index] ?? viewOf(this.#base + index * GIB, GIB).buffer;
    this.#windows[index] = window;
    return new Int32Array(window, (page % PAGES_PER_WINDOW) * PAGE_BYTES, PAGE_BYTES / 4).fill(NO_PAGE);
  }

  /** Gives up to `bytes` back to the system and to the budget. A frame that has a page in use must stay. */
  shrink(bytes: number): void {
    // Sorted, so that neighbours go in one call, and come back as neighbours.
    const frames = Uint32Array.from(this.#unlistFreeFrames(Math.ceil(bytes / SYSTEM_PAGE_BYTES))).sort();
    if (frames.length === 0) return;
    // From here on the region has gaps, which the kernel must not fill to make huge pages.
    allowHugePages(this.#base, this.#budget.limitBytes, false);
    for (let last = frames.length - 1, at = last; at >= 0; at--) {
      const first = frames[at] as Page;
      this.#returnedFrames.push(first);
      if (frames[at - 1] === first - PAGES_PER_FRAME) continue;
      returnMemory(this.addressOf(first), (last - at + 1) * SYSTEM_PAGE_BYTES);
      last = at - 1;
    }
    this.#budget.addHeld(-frames.length * SYSTEM_PAGE_BYTES);
  }

  /** Takes the pages of up to `maxCount` frames off the free list, and returns the first page of each. */
  #unlistFreeFrames(maxCount: number): Set<Page> {
    const frames = new Set<Page>();
    const kept: Page[] = [];
    for (let leftPages = maxCount * PAGES_PER_FRAME; leftPages > 0 && this.#residentFree.length > 0; ) {
      const page = this.#residentFree.pop() as Page;
      const first = alignDown(page, PAGES_PER_FRAME);
      if (frames.size < maxCount && this.#isFrameFree(first)) frames.add(first);
      if (frames.has(first)) leftPages--;
      else kept.push(page);
    }
    for (const page of kept.reverse()) this.#residentFree.push(page);
    return frames;
  }

  #isFrameFree(first: Page): boolean {
    for (let page = first; page < first + PAGES_PER_FRAME; page++) if (this.#references[page] !== 0) return false;
    return true;
  }
}
