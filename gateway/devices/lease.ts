import { BlockgateError, Errno, errnoOf, messageOf, systemError } from '../../native/errors.js';
import { log } from '../log.js';

/** The most that a slow cluster can stretch the term for changes. A fence must outlast it. */
const MAX_CHANGE_TERM_MS = 64_000;

export interface LeaseClock {
  /** Monotonic, and so at a standstill while the host is suspended. It may lag until `readClock`. */
  readonly nowMs: number;
  /** Runs on through a suspension, but can be set. */
  readonly wallMs: number;
  readClock(): void;
  yieldToNode(): void;
}

export interface LeaseTerms {
  /** How long a confirmation holds, from when it was asked for. With 0, it holds only for what came before. */
  termMs: number;
  /** Asks the storage. Resolves to why the claim is gone for good, if it is; rejects if that is unknown. */
  confirm(): Promise<string | undefined>;
  clock: LeaseClock;
}

interface Waiter {
  need: 'valid lease' | 'new answer' | 'change allowed';
  resume(errno: number): void;
}

/**
 * A claim that the storage can end without telling, such as holding a lock, and that is therefore believed only for
 * a term after it was confirmed.
 */
export class Lease {
  /** Called once, before those who wait are failed. */
  onLost: (reason: string) => void = () => {};
  readonly #terms: LeaseTerms;
  #askedAtMs = -Infinity;
  #askedAtWallMs = -Infinity;
  #changeTermMs = 0;
  #nextChangeTermMs: number;
  #waiters: Waiter[] = [];
  /** Those who were waiting when the question under way was asked. */
  #covered: Waiter[] = [];
  #isAsking = false;
  #hasEnded = false;
  #lossReason: string | undefined;

  constructor(terms: LeaseTerms) {
    this.#terms = terms;
    this.#nextChangeTermMs = terms.termMs;
  }

  get isLost(): boolean {
    return this.#lossReason !== undefined;
  }

  /** By whichever clock has moved more. */
  get #ageMs(): number {
    const { clock } = this.#terms;
    return Math.max(clock.nowMs - this.#askedAtMs, Math.abs(clock.wallMs - this.#askedAtWallMs));
  }

  /** Cheap. It renews the lease ahead of time, so that a busy volume never waits. */
  isValid(): boolean {
    const ageMs = this.#ageMs;
    const { termMs } = this.#terms;
    if (ageMs >= termMs / 2 && termMs > 0) this.renew();
    return ageMs < termMs && !this.#hasEnded;
  }

  /** Whether a change may be sent this very moment. */
  allowsChange(): boolean {
    this.#terms.clock.readClock();
    return this.isValid() || (!this.#hasEnded && this.#ageMs < this.#changeTermMs);
  }

  /** Calls back with 0 once the claim is known to have held at some moment from now on, which is all a read needs. */
  whenConfirmed(resume: (errno: number) => void): void {
    if (this.isValid()) resume(0);
    else this.#wait({ need: 'valid lease', resume });
  }

  /** `whenConfirmed` as a promise. `action` completes the sentence "cannot ...". */
  confirmed(action: string): Promise<void> {
    return this.#awaited(action, (resume) => this.whenConfirmed(resume));
  }

  /** For when something has happened that the last confirmation knew nothing of. */
  confirmedAnew(action: string): Promise<void> {
    return this.#awaited(action, (resume) => this.#wait({ need: 'new answer', resume }));
  }

  async #awaited(action: string, wait: (resume: (errno: number) => void) => void): Promise<void> {
    const errno = await new Promise<number>(wait);
    if (this.#lossReason !== undefined) throw new BlockgateError(Errno.EIO, `cannot ${action}: ${this.#lossReason}`);
    if (errno !== 0) throw systemError(errno, action);
  }

  /** Calls back with 0 at a moment when a change may be sent. */
  whenChangeAllowed(resume: (errno: number) => void): void {
    if (this.allowsChange()) resume(0);
    else this.#wait({ need: 'change allowed', resume });
  }

  /** `whenChangeAllowed` as a promise. */
  changeAllowed(action: string): Promise<void> {
    return this.#awaited(action, (resume) => this.whenChangeAllowed(resume));
  }

  #wait(waiter: Waiter): void {
    if (this.#hasEnded) {
      waiter.resume(Errno.EIO);
      return;
    }
    this.#waiters.push(waiter);
    this.renew();
  }

  renew(): void {
    if (this.#isAsking || this.#hasEnded) return;
    this.#isAsking = true;
    this.#terms.clock.yieldToNode();
    void this.#ask();
  }

  async #ask(): Promise<void> {
    const { nowMs, wallMs } = this.#terms.clock;
    this.#covered = this.#waiters.splice(0);
    let errno = 0;
    try {
      const lossReason = await this.#terms.confirm();
      if (lossReason === undefined) this.#extend(nowMs, wallMs);
      else this.lose(lossReason);
    } catch (error) {
      if (!this.#hasEnded) log.warn(messageOf(error));
      errno = errnoOf(error);
    }
    const later = this.#waiters.splice(0);
    for (const waiter of this.#covered.splice(0)) {
      if (waiter.need === 'change allowed' && errno === 0) this.whenChangeAllowed(waiter.resume);
      else waiter.resume(errno);
    }
    for (const waiter of later) {
      if (waiter.need === 'change allowed') this.whenChangeAllowed(waiter.resume);
      else if (waiter.need === 'valid lease') this.whenConfirmed(waiter.resume);
      else this.#wait(waiter);
    }
    this.#isAsking = false;
    if (this.#waiters.length > 0) this.renew();
  }

  /**
   * One late answer is no ground for a change, since this process may have slept on it. But where all are late, changes
   * would starve: so each late answer doubles the term that the next one gives them.
   */
  #extend(askedAtMs: number, askedAtWallMs: number): void {
    this.#askedAtMs = askedAtMs;
    this.#askedAtWallMs = askedAtWallMs;
    const ageMs = this.#ageMs;
    if (ageMs < this.#terms.termMs) this.#nextChangeTermMs = this.#terms.termMs;
    this.#changeTermMs = this.#nextChangeTermMs;
    if (ageMs >= this.#changeTermMs) this.#nextChangeTermMs = Math.min(2 * this.#changeTermMs, MAX_CHANGE_TERM_MS);
  }

  /** For whoever has found out by other means. */
  lose(reason: string): void {
    if (this.#hasEnded) return;
    this.#lossReason = reason;
    this.#hasEnded = true;
    this.onLost(reason);
    this.end();
  }

  /** Fails those who wait, and all who come later. */
  end(): void {
    this.#hasEnded = true;
    for (const { resume } of [...this.#covered.splice(0), ...this.#waiters.splice(0)]) resume(Errno.EIO);
  }
}
