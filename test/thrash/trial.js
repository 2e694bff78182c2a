/** One run's bookkeeping: its tasks, its history, what it has checked, and its first failure, which ends all waits. */
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../support/random.js';

/** Far beyond any fault that is injected: it tells a hang from a machine that is merely busy. */
export const PATIENCE_MS = 180_000;
const HISTORY_LINES = 400;

export class Trial {
  /** How often each action was done, and each check passed. */
  counts = {};
  #history = [];
  #startedAtMs = performance.now();
  #tasks = new Set();
  #failure = new AbortController();
  #seeds;

  constructor(seed) {
    this.seed = seed;
    this.#seeds = new Random(seed);
    setMaxListeners(0, this.signal);
  }

  /** Aborted by the first failure, which is its reason. */
  get signal() {
    return this.#failure.signal;
  }

  /** A generator for one task, so that its choices do not depend on the timing of the others. */
  newRandom() {
    return new Random(this.#seeds.below(2 ** 30));
  }

  count(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  /** The time is of the clock, to go with the logs of gateways and of Ceph. */
  note(text) {
    if (this.signal.aborted) return;
    const seconds = ((performance.now() - this.#startedAtMs) / 1000).toFixed(1);
    const line = `${new Date().toISOString().slice(11, 23)} (${seconds} s) ${text.trim()}`;
    if (process.env.THRASH_VERBOSE) console.error(line);
    if (this.#history.push(line) > HISTORY_LINES) this.#history.shift();
  }

  get history() {
    return this.#history.join('\n');
  }

  fail(error) {
    this.note(`FAILED: ${error.message}`);
    this.#failure.abort(error);
  }

  /** Runs `work` beside everything else. If it rejects, the trial fails. */
  start(label, work) {
    const task = work()
      .catch((error) => this.fail(new Error(`${label}: ${error.message}`, { cause: error })))
      .finally(() => this.#tasks.delete(task));
    this.#tasks.add(task);
    return task;
  }

  /** Resolves when no task is left. */
  async idle() {
    while (this.#tasks.size > 0) await Promise.all(this.#tasks);
  }

  sleep(durationMs) {
    return sleep(durationMs, undefined, { signal: this.signal });
  }

  /** Polls until `condition` gives something truthy, and resolves to that. */
  async until(what, condition, intervalMs = 50) {
    for (const deadlineMs = performance.now() + PATIENCE_MS; performance.now() < deadlineMs; ) {
      const result = await this.inTime(what, condition());
      if (result) return result;
      await this.sleep(intervalMs);
    }
    throw new Error(`gave up waiting for ${what}`);
  }

  /** Fails the trial if `promise` hangs. That kills the processes that it could be waiting for. */
  async inTime(what, promise) {
    const timer = setTimeout(() => this.fail(new Error(`no end to the wait for ${what}`)), PATIENCE_MS);
    try {
      return await promise;
    } finally {
      clearTimeout(timer);
    }
  }
}
