import { PAGE_BYTES } from '../native/memory.js';

const TAIL_SHIFT = 12;
const GAP_MASK = PAGE_BYTES - 1;
const BEING_COMPLETED = 1 << 24;

/**
 * Which bytes of each page hold the volume's data: one stretch, and usually all. A write that begins or ends inside a
 * page leaves less, so that it need not wait for the rest to be fetched. Positions count from the page's start.
 */
export class KnownBytes {
  /** `gaps` is indexed by page, and is 0 for a whole one. */
  constructor(private readonly gaps: Uint32Array) {}

  isWhole(page: number): boolean {
    return this.gaps[page] === 0;
  }

  startOf(page: number): number {
    return (this.gaps[page] as number) & GAP_MASK;
  }

  endOf(page: number): number {
    return PAGE_BYTES - (((this.gaps[page] as number) >>> TAIL_SHIFT) & GAP_MASK);
  }

  set(page: number, start: number, end: number): void {
    this.gaps[page] = start | ((PAGE_BYTES - end) << TAIL_SHIFT);
  }

  /** The range may reach beyond the page. */
  covers(page: number, start: number, end: number): boolean {
    return this.startOf(page) <= Math.max(start, 0) && Math.min(end, PAGE_BYTES) <= this.endOf(page);
  }

  /** Whether the range and the known bytes make one stretch. */
  joins(page: number, start: number, end: number): boolean {
    return start <= this.endOf(page) && this.startOf(page) <= end;
  }

  /** Whether a fetch is filling in the other bytes. It holds a reference, so no write changes the page meanwhile. */
  isBeingCompleted(page: number): boolean {
    return ((this.gaps[page] as number) & BEING_COMPLETED) !== 0;
  }

  beginCompleting(page: number): void {
    (this.gaps[page] as number) |= BEING_COMPLETED;
  }

  endCompleting(page: number, hasSucceeded: boolean): void {
    this.gaps[page] = hasSucceeded ? 0 : (this.gaps[page] as number) & ~BEING_COMPLETED;
  }
}
