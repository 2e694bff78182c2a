import { BlockgateError, Errno } from '../../native/errors.js';

/** Longer than Ceph takes to notice a dead OSD and carry on without it. */
export const STALL_MS = 40_000;
/** Silence is counted in ticks, so time in which this process did not run is not held against the storage. */
const TICKS = 40;

export interface WatchdogOptions {
  patienceMs?: number | undefined;
  remedy?: string | undefined;
  /** Asked during a silence. Any change in the answer is progress. */
  evidence?: (() => Promise<unknown>) | undefined;
}

/** Notices that requests are waiting and nothing has succeeded for a while. It cannot stop them. */
export class Watchdog {
  /** Set once it has given up, which is for good. */
  stall: BlockgateError | undefined;
  readonly #waiting = new Set<{ action: string }>();
  readonly #listeners = new Set<(stall: BlockgateError) => void>();
  #timer: NodeJS.Timeout | undefined;
  #silentTicks = 0;
  #evidence: unknown;
  #isAsking = false;

  /** `subject` completes the sentence "... does not answer". */
  constructor(
    private readonly subject: string,
    private readonly options: WatchdogOptions = {},
  ) {}

  get isIdle(): boolean {
    return this.#waiting.size === 0;
  }

  /** Notes a request, and returns the function that notes its answer. `action` completes the sentence "cannot ...". */
  expect(action: string): (hasSucceeded: boolean) => void {
    const request = { action };
    if (this.isIdle) this.#silentTicks = 0;
    this.#waiting.add(request);
    this.#timer ??= setInterval(() => this.#tick(), (this.options.patienceMs ?? STALL_MS) / TICKS);
    return (hasSucceeded) => {
      this.#waiting.delete(request);
      if (hasSucceeded) this.#silentTicks = 0;
    };
  }

  /** Like `expect`, for a request that is a promise. */
  watch<Result>(action: string, request: Promise<Result>): Promise<Result> {
    const answered = this.expect(action);
    request.then(
      () => answered(true),
      () => answered(false),
    );
    return request;
  }

  /** Rejects at a stall, and leaves `work` to wait on, with whatever memory it has lent out. */
  unlessStalled<Result>(work: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.stall !== undefined) reject(this.stall);
      this.#listeners.add(reject);
      work.then(resolve, reject).finally(() => this.#listeners.delete(reject));
    });
  }

  #tick(): void {
    const [oldest] = this.#waiting;
    if (oldest !== undefined && ++this.#silentTicks <= TICKS) {
      if (this.#silentTicks > 1) void this.#lookForProgress();
      return;
    }
    clearInterval(this.#timer);
    this.#timer = undefined;
    if (oldest === undefined) return;
    const { patienceMs = STALL_MS, remedy = 'Check the disk or the server behind it, and `dmesg`' } = this.options;
    const cause = `cannot ${oldest.action}: ${this.subject} does not answer (waited ${Math.round(patienceMs / 1000)} s)`;
    this.stall ??= new BlockgateError(Errno.ETIMEDOUT, cause, remedy);
    for (const listener of this.#listeners) listener(this.stall);
  }

  async #lookForProgress(): Promise<void> {
    if (this.#isAsking) return;
    this.#isAsking = true;
    const evidence = await this.options.evidence?.().catch(() => this.#evidence);
    if (evidence !== this.#evidence) this.#silentTicks = 0;
    this.#evidence = evidence;
    this.#isAsking = false;
  }
}
