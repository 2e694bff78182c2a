import type { Address } from '../../native/ffi.js';
import type { Borrower, Completion } from '../device.js';
import { DeviceWrapper } from './base.js';

export interface RateLimits {
  operationsPerSecond?: number | undefined;
  bytesPerSecond?: number | undefined;
}

/** How far an export that was idle may run ahead of its rate. */
const BURST_MS = 100;

/**
 * Delays requests, in order of arrival, to keep within rates that may change at any time.
 * It queues bound functions: an arrow would make every call allocate its scope, with or without a limit.
 */
export class ThrottledDevice extends DeviceWrapper {
  #operationCostMs = 0;
  #byteCostMs = 0;
  #isLimited = false;
  /** When the requests admitted so far will have been paid for. */
  #paidUntilMs = 0;
  readonly #waiting: { bytes: number; run: () => void }[] = [];
  #timer: NodeJS.Timeout | undefined;

  setLimits({ operationsPerSecond = Infinity, bytesPerSecond = Infinity }: RateLimits): void {
    const [operationCostMs, byteCostMs] = [1000 / operationsPerSecond, 1000 / bytesPerSecond];
    if (operationCostMs === this.#operationCostMs && byteCostMs === this.#byteCostMs) return;
    this.#operationCostMs = operationCostMs;
    this.#byteCostMs = byteCostMs;
    this.#isLimited = operationCostMs > 0 || byteCostMs > 0;
    this.#paidUntilMs = 0;
    this.#admit();
  }

  #enqueue(bytes: number, run: () => void): void {
    this.#waiting.push({ bytes, run });
    if (this.#timer === undefined) this.#admit();
  }

  readonly #admit = (): void => {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const nowMs = performance.now();
    this.#paidUntilMs = Math.max(this.#paidUntilMs, nowMs - BURST_MS);
    for (let next = this.#waiting[0]; next !== undefined; next = this.#waiting[0]) {
      if (this.#paidUntilMs > nowMs) {
        this.#timer ??= setTimeout(this.#admit, this.#paidUntilMs - nowMs);
        return;
      }
      this.#waiting.shift();
      this.#paidUntilMs += Math.max(this.#operationCostMs, next.bytes * this.#byteCostMs);
      next.run();
    }
  };

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    return !this.#isLimited && this.inner.lend(offset, length, borrower);
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#isLimited) this.#enqueue(length, this.inner.read.bind(this.inner, offset, length, address, done));
    else this.inner.read(offset, length, address, done);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#isLimited) this.#enqueue(length, this.inner.write.bind(this.inner, offset, length, address, done));
    else this.inner.write(offset, length, address, done);
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    if (this.#isLimited) this.#enqueue(0, this.inner.zero.bind(this.inner, offset, length, flags, done));
    else this.inner.zero(offset, length, flags, done);
  }

  override trim(offset: number, length: number, done: Completion): void {
    if (this.#isLimited) this.#enqueue(0, this.inner.trim.bind(this.inner, offset, length, done));
    else this.inner.trim(offset, length, done);
  }

  /** A hint is not worth any of a limited export's allowance, and must not be a way around it. */
  override prefetch(offset: number, length: number, done: Completion): void {
    if (this.#isLimited) done.complete(0);
    else this.inner.prefetch(offset, length, done);
  }
}
