import { type Address, viewOf } from '../native/ffi.js';
import { allowHugePages, GIB, PAGE_BYTES, reserveMemory, returnMemory } from '../native/memory.js';
import type { Budget } from './budget.js';
import type { Lender } from './contracts.js';

/** A page's number in its pool. */
export type Page = number;
export const NO_PAGE = 0;

/** In this order: from CLEAN on a page can be read, and from DIRTY on it is the only copy of its data. */
export const PageState = { ABSENT: 0, LOADING: 1, CLEAN: 2, DIRTY: 3, WRITING: 4 } as const;

/** Address space beyond the budget, for pages that requests in flight pin. */
const OVERDRAFT_BYTES = 64 * GIB;
const PAGES_PER_WINDOW = GIB / PAGE_BYTES;

/**
 * One thread's cache memory, as reference-counted 4 KiB pages. A page with more than one reference is
 * on loan or in flight, and must not change. Freed pages stay resident for reuse until `shrink`.
 */
export class PagePool implements Lender {
  /** Indexed by page. NO_PAGE is always ABSENT. */
  readonly states: Uint8Array;
  readonly #budget: Budget;
  readonly #base: Address;
  readonly #references: Uint32Array;
  readonly #residentFree: Page[] = [];
  readonly #returnedFree: Page[] = [];
  readonly #windows: ArrayBufferLike[] = [];
  #neverUsed: Page = 1;

  constructor(budget: Budget) {
    const pageCount = Math.ceil((budget.limitBytes + OVERDRAFT_BYTES) / GIB) * PAGES_PER_WINDOW;
    this.#budget = budget;
    this.#base = reserveMemory(pageCount * PAGE_BYTES);
    allowHugePages(this.#base, budget.limitBytes, true);
    this.states = viewOf(reserveMemory(pageCount), pageCount);
    this.#references = new Uint32Array(viewOf(reserveMemory(pageCount * 4), pageCount * 4).buffer);
  }

  /** What can be allocated without going over the budget. */
  get roomBytes(): number {
    return this.#residentFree.length * PAGE_BYTES + this.#budget.freeBytes;
  }

  get usedPages(): number {
    return this.#neverUsed - 1 - this.#residentFree.length - this.#returnedFree.length;
  }

  addressOf(page: Page): Address {
    return this.#base + page * PAGE_BYTES;
  }

  /** A page with one reference. It never waits: without room it overdraws the budget. */
  allocate(state: number): Page {
    let page = this.#residentFree.pop();
    if (page === undefined) {
      page = this.#returnedFree.pop() ?? this.#neverUsed++;
      if (page >= this.states.length) throw new Error('the cache ran out of address space');
      this.#budget.addHeld(PAGE_BYTES);
    }
    this.#references[page] = 1;
    this.states[page] = state;
    return page;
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

  /** Gives up to `bytes` of free pages back to the system and to the budget. */
  shrink(bytes: number): void {
    const count = Math.min(this.#residentFree.length, Math.ceil(bytes / PAGE_BYTES));
    if (count <= 0) return;
    // From here on the region has gaps, which the kernel must not fill to make huge pages.
    allowHugePages(this.#base, this.#budget.limitBytes, false);
    // Sorted, so that neighbours go in one call, and come back as neighbours.
    const pages = Uint32Array.from(this.#residentFree.splice(-count)).sort();
    for (let last = count - 1, at = last; at >= 0; at--) {
      const page = pages[at] as Page;
      this.#returnedFree.push(page);
      if (pages[at - 1] === page - 1) continue;
      returnMemory(this.addressOf(page), (last - at + 1) * PAGE_BYTES);
      last = at - 1;
    }
    this.#budget.addHeld(-count * PAGE_BYTES);
  }
}
