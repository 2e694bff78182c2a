/** How I/O is answered, here and in the device interface that builds on it. */
import type { Address } from '../native/ffi.js';
import type { IoVector } from '../native/io-vector.js';

/**
 * Told once that an operation has ended: 0, or a positive errno. It may be told before the call that
 * started the operation returns. It is an object so that a pooled request can be its own completion.
 */
export interface Completion {
  complete(errno: number): void;
}

/** The owner of memory that is on loan. */
export interface Lender {
  /** Ends the loan of exactly one piece that was lent. */
  release(address: Address, length: number): void;
}

/**
 * Receives the bytes of a read where they already lie, piece by piece in order, and then the outcome.
 * A failed read lends nothing.
 */
export interface MemoryBorrower extends Completion {
  /** The piece stays unchanged until the borrower releases it. */
  takeMemory(address: Address, length: number, lender: Lender): void;
}

/** A completion that waits for several operations, and reports the first error among them. */
export class Countdown implements Completion {
  readonly #done: Completion;
  #pending = 1;
  #errno = 0;

  /** Starts with one operation pending, the caller's own: complete it once all others were added. */
  constructor(done: Completion) {
    this.#done = done;
  }

  add(): Completion {
    this.#pending++;
    return this;
  }

  complete(errno: number): void {
    this.#errno ||= errno;
    if (--this.#pending === 0) this.#done.complete(this.#errno);
  }
}

/** What the cache stands in front of. Nobody else may change its data. */
export interface Backing {
  readonly sizeBytes: number;
  /** The vector, and the memory that it lists, are the backing's until it completes. */
  readVector(offset: number, vector: IoVector, done: Completion): void;
  writeVector(offset: number, vector: IoVector, done: Completion): void;
  write(offset: number, length: number, address: Address, done: Completion): void;
  flush(done: Completion): void;
}

export interface Clock {
  readonly nowMs: number;
}

/** Running totals of one volume's cache, which monitoring reads from another thread. */
export const CacheCounter = {
  HITS: 0,
  MISSES: 1,
  HELD_BYTES: 2,
  DIRTY_BYTES: 3,
  /** Answered writes that were dropped, here or by the volume's previous cache, and that no flush has reported. */
  UNREPORTED_LOST_BYTES: 4,
} as const;
export const CACHE_COUNTER_COUNT = 5;

export function addTo(counters: Float64Array, index: number, amount: number): void {
  counters[index] = (counters[index] as number) + amount;
}
