/**
 * How long an export's requests have been waiting, in shared memory. The worker only counts each request in and out
 * of the current cohort. The main thread opens new cohorts and keeps the time, so it needs no help from the worker.
 */

/** When all hold requests, the newest stays open, and those in it do not count until another is free. */
const COHORT_COUNT = 62;
/** The cell that names the current cohort. Cohorts are the cells from 0 up. */
const CURRENT = COHORT_COUNT;
/** For a request that is answered without having begun. Nobody reads this cell. */
export const NO_COHORT = COHORT_COUNT + 1;
export const PENDING_REQUESTS_BYTES = (NO_COHORT + 1) * Int32Array.BYTES_PER_ELEMENT;

export interface Backlog {
  requests: number;
  longestWaitMs: number;
}

export class PendingRequests {
  readonly #cells: Int32Array;
  /** The main thread's own: when each cohort that still holds requests stopped taking new ones. */
  readonly #closedAtMs = new Map<number, number>();

  constructor(memory: ArrayBufferLike, byteOffset: number) {
    this.#cells = new Int32Array(memory, byteOffset, NO_COHORT + 1);
  }

  /** Returns the cohort to pass to `end`. */
  begin(): number {
    const cells = this.#cells;
    const cohort = cells[CURRENT] as number;
    cells[cohort] = (cells[cohort] as number) + 1;
    return cohort;
  }

  end(cohort: number): void {
    const cells = this.#cells;
    cells[cohort] = (cells[cohort] as number) - 1;
  }

  /** Call it regularly: a request's wait counts from the first call after it began. */
  closeCohort(nowMs: number): void {
    const closed = this.#closedAtMs;
    for (const cohort of closed.keys()) if (Atomics.load(this.#cells, cohort) === 0) closed.delete(cohort);
    const current = Atomics.load(this.#cells, CURRENT);
    if (Atomics.load(this.#cells, current) === 0 || closed.size === COHORT_COUNT - 1) return;
    closed.set(current, nowMs);
    let next = current;
    while (closed.has(next)) next = (next + 1) % COHORT_COUNT;
    Atomics.store(this.#cells, CURRENT, next);
  }

  /** The requests that have waited for `minWaitMs` or longer. */
  backlog(nowMs: number, minWaitMs: number): Backlog {
    const backlog = { requests: 0, longestWaitMs: 0 };
    for (const [cohort, closedAtMs] of this.#closedAtMs) {
      const count = Atomics.load(this.#cells, cohort);
      if (count === 0 || nowMs - closedAtMs < minWaitMs) continue;
      backlog.requests += count;
      backlog.longestWaitMs = Math.max(backlog.longestWaitMs, nowMs - closedAtMs);
    }
    return backlog;
  }
}
