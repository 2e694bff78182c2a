import { performance } from 'node:perf_hooks';
import { type Address, orErrno } from '../../../native/ffi.js';
import { libc } from '../../../native/libc.js';
import { KIB } from '../../../native/memory.js';

/** A larger write is better made by another thread, while this one receives the next. `splice` gains nothing over that. */
const MAX_WRITE_BYTES = 256 * KIB;
/** A write that takes longer has waited for the disk, and the queue would have let others run beside it. */
const SLOW_WRITE_MS = 0.5;
/** Beyond this, the trip through the queue hardly counts. */
const SLOW_FLUSH_MS = 2;
/** A client that does more between two flushes has requests that should not wait for one. */
const MAX_REQUESTS_PER_FLUSH = 4;
/** One slow call may only have lost the processor. A second within this many is the disk's doing. */
const MAX_CALLS_BETWEEN_SLOW_ONES = 8;
/** It sends its kind to the queue for this many times as long as it took. */
const REST_FACTOR = 8;
const MAX_REST_MS = 10_000;

/** Whether one kind of call has been quick lately. */
class Promptness {
  #restUntilMs = 0;
  #quickCount = Infinity;

  constructor(private readonly slowMs: number) {}

  holdsAt(nowMs: number): boolean {
    return nowMs >= this.#restUntilMs;
  }

  noteCall(startedAtMs: number): void {
    const nowMs = performance.now();
    const tookMs = nowMs - startedAtMs;
    const isSlow = tookMs > this.slowMs;
    if (isSlow && this.#quickCount < MAX_CALLS_BETWEEN_SLOW_ONES)
      this.#restUntilMs = nowMs + Math.min(tookMs * REST_FACTOR, MAX_REST_MS);
    this.#quickCount = isSlow ? 0 : this.#quickCount + 1;
  }
}

/**
 * Writes and flushes on the worker's loop, which spares them a trip to another thread and back. Any of them may block
 * for good, so they are made only while the worker has no other volume, and only for as long as they are quick.
 */
export class LoopCalls {
  readonly #writes = new Promptness(SLOW_WRITE_MS);
  readonly #flushes = new Promptness(SLOW_FLUSH_MS);
  #requestsSinceFlush = 0;

  constructor(
    private readonly fd: number,
    private readonly mayBlock: () => boolean,
  ) {}

  noteRequest(): void {
    this.#requestsSinceFlush++;
  }

  /** False if it is still to be done, even in part. The queue then finds out why. */
  write(offset: number, length: number, address: Address): boolean {
    if (length > MAX_WRITE_BYTES || !this.mayBlock()) return false;
    const startedAtMs = performance.now();
    if (!this.#writes.holdsAt(startedAtMs)) return false;
    const writtenBytes = libc.pwrite(this.fd, address, length, offset);
    this.#writes.noteCall(startedAtMs);
    return writtenBytes === length;
  }

  /** Returns 0 or the errno of an fdatasync, or undefined if that is still to be done. */
  sync(isQueueIdle: boolean): number | undefined {
    const isAlone = isQueueIdle && this.#requestsSinceFlush <= MAX_REQUESTS_PER_FLUSH;
    const startedAtMs = performance.now();
    this.#requestsSinceFlush = 0;
    if (!isAlone || !this.mayBlock() || !this.#flushes.holdsAt(startedAtMs)) return undefined;
    const result = orErrno(libc.fdatasync(this.fd));
    this.#flushes.noteCall(startedAtMs);
    return Math.abs(result);
  }
}
