/**
 * The one gate for calls that may block. They run on libuv's thread pool, which the whole process shares, so each
 * is charged to the volume or pool that it may wait for: that subject gets a few threads, and a queue behind them.
 */
import { getEnvironmentData, setEnvironmentData } from 'node:worker_threads';
import { BlockgateError, Errno, errnoOf } from './errors.js';
import { type NativeFunction, offThread, offThreadOrErrno } from './ffi.js';

const DEFAULT_LIMIT = 8;
const POOL_THREADS = Number(process.env.UV_THREADPOOL_SIZE) || 4;
/** How long a question to storage may take. Several in a row still fail within a minute. */
export const PATIENCE_MS = 15_000;

const BUSY_KEY = 'blockgate: busy threads';
const busyThreads =
  (getEnvironmentData(BUSY_KEY) as Int32Array | undefined) ?? new Int32Array(new SharedArrayBuffer(4));
setEnvironmentData(BUSY_KEY, busyThreads);

/** Whether any thread of the process has a call out. Node cannot end a thread or the process before that is back. */
export function hasBusyThreads(): boolean {
  return Atomics.load(busyThreads, 0) > 0;
}

export interface CallPolicy {
  /** How many calls run at once. */
  limit?: number;
  /** What to do when the subject does not answer. */
  remedy?: string;
  /** Its tasks take their threads through another gate, so they are not counted twice. */
  isOuter?: boolean;
}

export interface Patience<Result> {
  /** Time in the queue counts. The default is `PATIENCE_MS`. */
  patienceMs?: number | undefined;
  /** Gets what a call still produces after it was given up on, such as a handle to close. */
  discard?: ((late: Result) => unknown) | undefined;
}

interface Call {
  start(): void;
  isOverdue: boolean;
}

/** The gates that have calls, by subject, so that all who name the same subject share its limit. */
const busyGates = new Map<string, BlockingCalls>();

export class BlockingCalls {
  readonly #limit: number;
  readonly #remedy: string;
  readonly #threadsPerCall: number;
  readonly #running = new Set<Call>();
  readonly #queued = new Set<Call>();
  readonly #questions = new Map<string, { asking: Promise<unknown>; next?: Promise<unknown> }>();
  #onChange: (() => void)[] = [];

  /** The gate of a subject that has no object to keep one, such as a pool or a path. Ask anew for each call. */
  static of(subject: string, policy?: CallPolicy): BlockingCalls {
    return busyGates.get(subject) ?? new BlockingCalls(subject, policy);
  }

  /** `subject` completes the sentence "... does not answer". */
  constructor(
    readonly subject: string,
    { isOuter, limit = DEFAULT_LIMIT, remedy = 'Check the disk or the server behind it, and `dmesg`' }: CallPolicy = {},
  ) {
    this.#limit = limit;
    this.#remedy = remedy;
    this.#threadsPerCall = isOuter ? 0 : 1;
  }

  /** A native call that waits for as long as it takes, as I/O does. */
  native<Args extends unknown[], Result>(call: NativeFunction<Args, Result>, ...args: Args): Promise<Result> {
    return this.run(() => offThread(call, ...args));
  }

  /** Like `native`, for libc: resolves to the result or a negative errno. */
  syscall<Args extends unknown[]>(call: NativeFunction<Args, number>, ...args: Args): Promise<number> {
    return this.run(() => offThreadOrErrno(call, ...args));
  }

  /** Runs a task that uses one thread at a time, such as a call of `node:fs`. It must not pass this gate again. */
  run<Result>(task: () => Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => void this.#admit(task, resolve, reject));
  }

  /**
   * Like `run`, but gives up with ETIMEDOUT. `action` completes the sentence "cannot ...". A task that is still
   * queued is dropped. One that runs cannot be stopped, so free what it uses inside it, or through `afterCalls`.
   * A task that takes long shows that it is alive by calling `noteProgress`.
   */
  promptly<Result>(
    action: string,
    task: (noteProgress: () => void) => Promise<Result>,
    { patienceMs = PATIENCE_MS, discard }: Patience<Result> = {},
  ): Promise<Result> {
    return new Promise((resolve, reject) => {
      const giveUp = () => {
        call.isOverdue = true;
        this.#queued.delete(call);
        this.#changed();
        reject(this.#stalled(action, patienceMs));
      };
      // After the process has slept, the answer may be waiting right behind the timer.
      const timer = setTimeout(() => setImmediate(() => isSettled || giveUp()), patienceMs);
      let isSettled = false;
      const settle = (outcome: () => unknown) => {
        isSettled = true;
        clearTimeout(timer);
        outcome();
      };
      const dispose = async (late: Result) => discard?.(late);
      const call = this.#admit(
        () => task(() => timer.refresh()),
        (result) => settle(() => (call.isOverdue ? dispose(result).catch(() => {}) : resolve(result))),
        (error) => settle(() => reject(error)),
      );
    });
  }

  /** One native call, made `promptly`. */
  ask<Args extends unknown[], Result>(
    action: string,
    call: NativeFunction<Args, Result>,
    ...args: Args
  ): Promise<Result> {
    return this.promptly(action, () => offThread(call, ...args));
  }

  #stalled(action: string, patienceMs: number): BlockgateError {
    const cause = `cannot ${action}: ${this.subject} does not answer (waited ${Math.round(patienceMs / 1000)} s)`;
    return new BlockgateError(Errno.ETIMEDOUT, cause, this.#remedy);
  }

  /**
   * Lets equal questions share an answer. All who ask while `ask` is under way share its next run, so that no answer
   * is older than its question.
   */
  share<Result>(key: string, ask: () => Promise<Result>): Promise<Result> {
    const question = this.#questions.get(key);
    if (question !== undefined) {
      const askAgain = () => this.share(key, ask);
      // What has just timed out is not worth a second wait.
      const afterFailure = (error: unknown) =>
        errnoOf(error) === Errno.ETIMEDOUT ? Promise.reject(error) : askAgain();
      question.next ??= question.asking.then(askAgain, afterFailure);
      return question.next as Promise<Result>;
    }
    const asking = ask().finally(() => {
      this.#questions.delete(key);
      this.#changed();
    });
    this.#questions.set(key, { asking });
    this.#changed();
    return asking;
  }

  /**
   * Runs `free` once no call is left, and never under one. Resolves when it has run; or, if all calls that are left
   * were given up on, without waiting for it.
   */
  afterCalls(free: () => unknown): Promise<void> {
    return new Promise((resolve, reject) => {
      const check = () => {
        if (this.#running.size + this.#queued.size === 0) {
          Promise.resolve()
            .then(free)
            .then(() => resolve(), reject);
          return;
        }
        if (this.#queued.size === 0 && [...this.#running].every((call) => call.isOverdue)) resolve();
        this.#onChange.push(check);
      };
      check();
    });
  }

  #admit<Result>(task: () => Promise<Result>, resolve: (result: Result) => void, reject: (error: unknown) => void) {
    const finish = () => {
      Atomics.sub(busyThreads, 0, this.#threadsPerCall);
      this.#running.delete(call);
      this.#changed();
    };
    const call: Call = {
      isOverdue: false,
      start: () => void new Promise<Result>((settle) => settle(task())).then(resolve, reject).finally(finish),
    };
    this.#queued.add(call);
    this.#changed();
    return call;
  }

  /** Once half of the pool is busy, each subject gets one thread, so that it takes many stalled ones to fill it. */
  get #hasRoom(): boolean {
    const count = this.#running.size;
    const isCrowded = this.#threadsPerCall > 0 && Atomics.load(busyThreads, 0) >= Math.max(POOL_THREADS / 2, 3);
    return count < (isCrowded ? 1 : this.#limit);
  }

  #changed(): void {
    for (const call of this.#queued) {
      if (!this.#hasRoom) break;
      this.#queued.delete(call);
      this.#running.add(call);
      Atomics.add(busyThreads, 0, this.#threadsPerCall);
      call.start();
    }
    if (this.#running.size + this.#questions.size > 0) {
      if (!busyGates.has(this.subject)) busyGates.set(this.subject, this);
    } else if (busyGates.get(this.subject) === this) {
      busyGates.delete(this.subject);
    }
    if (this.#onChange.length === 0) return;
    const listeners = this.#onChange;
    this.#onChange = [];
    for (const listener of listeners) listener();
  }
}
