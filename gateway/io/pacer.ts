import { libc } from '../../native/libc.js';
import { Chooser } from './chooser.js';

/** Sleeping and being woken costs the two sides about this much, so a shorter wait is better spent polling. */
const SPIN_MS = 0.06;
/** Well below the time that a client needs for the replies of a deep queue. Longer naps save no more. */
const NAP_US = 60;
/** Between two looks at the other descriptors. */
const RECEIVES_PER_POLL = 8;
const TRIAL_WAITS = 600;
/** Sleeping leaves the processor to others, so it wins a near tie. */
const SLEEP_ADVANTAGE = 0.97;
/** A longer round from one wait to the next says more about the client than about the way of waiting. */
const MAX_ROUND_MS = 0.25;
const PR_SET_TIMERSLACK = 29;

/** In place of a number of descriptors: the one client that was expected has come, and was served. */
export const SERVED = -2;

/** Where a client's requests arrive. Asking it directly finds one a system call sooner than epoll does. */
export interface Receiver {
  /** Serves what has arrived. False if nothing has. */
  tryReceive(): boolean;
}

export interface EventSource {
  readonly nowMs: number;
  collectEvents(timeoutMs: number): number;
}

/**
 * How a worker waits once it has answered everything.
 *
 * A client with few requests in flight wants the next one seen at once, so the worker polls, for as long as
 * such waits are short and polling proves faster: it keeps the two on two cores, where a worker that sleeps may share
 * one with its client. A client with a deep queue is busy with its replies anyway, so the worker naps and
 * then takes several requests in one go, which nearly halves its work for each.
 */
export class Pacer {
  #expectedCount = 0;
  #lastExpected: Receiver | undefined;
  #mayNap = true;
  #wasLastWaitShort = false;
  /** Between polling and sleeping. */
  readonly #chooser = new Chooser(TRIAL_WAITS, SLEEP_ADVANTAGE);
  #roundBeganAtMs = 0;
  #roundsMs = 0;

  constructor(private readonly source: EventSource) {
    // By default the kernel may add 50 microseconds to a nap.
    libc.prctl(PR_SET_TIMERSLACK, 1000);
  }

  expectRequest(receiver: Receiver, isQueueDeep: boolean): void {
    this.#expectedCount++;
    this.#lastExpected = receiver;
    this.#mayNap &&= isQueueDeep;
  }

  /** Returns the number of ready descriptors, or SERVED. */
  wait(timeoutMs: number): number {
    const isExpected = this.#expectedCount > 0 && timeoutMs > 0;
    const onlyExpected = this.#expectedCount === 1 ? this.#lastExpected : undefined;
    if (isExpected && this.#mayNap) libc.sleepMicroseconds(NAP_US);
    this.#expectedCount = 0;
    this.#lastExpected = undefined;
    this.#mayNap = true;
    return isExpected ? this.#pollThenSleep(timeoutMs, onlyExpected) : this.source.collectEvents(timeoutMs);
  }

  #pollThenSleep(timeoutMs: number, receiver: Receiver | undefined): number {
    const { source } = this;
    const sinceMs = source.nowMs;
    this.#roundsMs += Math.min(sinceMs - this.#roundBeganAtMs, MAX_ROUND_MS);
    this.#roundBeganAtMs = sinceMs;
    this.#chooser.record(1, this.#roundsMs);
    const mayPoll = this.#wasLastWaitShort && !this.#chooser.takesOtherWay;
    while (mayPoll && source.nowMs - sinceMs < SPIN_MS) {
      // Always epoll first: it tells of a hang-up behind requests that were waiting already.
      const count = source.collectEvents(0);
      if (count > 0) return count;
      for (let tries = 0; receiver !== undefined && tries < RECEIVES_PER_POLL; tries++) {
        if (receiver.tryReceive()) return SERVED;
      }
      // The client may be waiting for this very processor.
      libc.yieldProcessor();
    }
    const count = source.collectEvents(timeoutMs);
    this.#wasLastWaitShort = source.nowMs - sinceMs < 3 * SPIN_MS;
    return count;
  }
}

const DEEP_QUEUE_REQUESTS = 20;
const DEEP_QUEUE_MEMORY_MS = 1000;
const MIN_BATCH_REQUESTS = 3;

/** Tells from the batches that a client's requests come in whether it keeps a deep queue. */
export class QueueDepthGauge {
  #deepUntilMs = 0;

  /** A large batch proves the depth, and any hiccup brings one. Small ones show that the client has slowed down. */
  isDeep(batchRequests: number, nowMs: number): boolean {
    if (batchRequests >= DEEP_QUEUE_REQUESTS) this.#deepUntilMs = nowMs + DEEP_QUEUE_MEMORY_MS;
    return batchRequests >= MIN_BATCH_REQUESTS && nowMs < this.#deepUntilMs;
  }
}
