import { setImmediate as settlePromises } from 'node:timers/promises';

/** Simulated time. Every event belongs to a process, and waits while that is paused or dies with it. */
export class Timeline {
  nowMs = 0;
  /** The latest first. */
  #events = [];

  after(delayMs, run, owner) {
    const atMs = this.nowMs + delayMs;
    this.#events.splice(this.#events.findLastIndex((event) => event.atMs > atMs) + 1, 0, { atMs, run, owner });
  }

  async runFor(durationMs) {
    const endMs = this.nowMs + durationMs;
    while (this.#events.at(-1)?.atMs <= endMs) {
      const { atMs, run, owner } = this.#events.pop();
      this.nowMs = Math.max(this.nowMs, atMs);
      if (owner?.isPaused) owner.backlog.push(run);
      else if (!owner?.isDead) run();
      await settlePromises();
    }
    this.nowMs = endMs;
  }

  /** Lets hours go by in which nothing happens anywhere. */
  skip(durationMs) {
    this.nowMs += durationMs;
    for (const event of this.#events) event.atMs += durationMs;
  }
}

/** A process with the clocks of its host. It is also a `LeaseClock`. */
export class SimulatedProcess {
  isPaused = false;
  isDead = false;
  backlog = [];
  wallSkewMs = 0;
  #suspendedMs = 0;
  #suspendedSinceMs;

  constructor(timeline) {
    this.timeline = timeline;
  }

  get nowMs() {
    return this.timeline.nowMs - this.#suspendedMs;
  }

  get wallMs() {
    return this.timeline.nowMs + this.wallSkewMs;
  }

  now = () => this.nowMs;
  readClock() {}
  yieldToNode() {}

  after(delayMs, run) {
    this.timeline.after(delayMs, run, this);
  }

  sleep = (durationMs) => new Promise((resolve) => this.after(durationMs, resolve));

  /** A host that `isSuspended` stops its monotonic clock too, which SIGSTOP does not. */
  pause(isSuspended) {
    this.isPaused = true;
    this.#suspendedSinceMs = isSuspended ? this.timeline.nowMs : undefined;
  }

  wake(random) {
    this.#suspendedMs += this.timeline.nowMs - (this.#suspendedSinceMs ?? this.timeline.nowMs);
    this.isPaused = false;
    for (const run of this.backlog.splice(0)) this.after(random.fraction() * 3, run);
  }
}
