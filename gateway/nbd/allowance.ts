import { MIB } from '../../native/memory.js';

export interface InFlightLimits {
  requests: number;
  connectionBytes: number;
  /** A connection may always hold this much, whatever the others do. */
  guaranteedBytes: number;
  /** While a thread's connections hold more than this, each gets only its guarantee, or one request. */
  crowdedBytes: number;
  /** While they hold more than this, each gets only its guarantee. */
  threadBytes: number;
  /** While a thread holds more than this of what clients sent before they hung up, the rest stays in the kernel. */
  backlogBytes: number;
}

export const IN_FLIGHT_LIMITS: InFlightLimits = {
  requests: 512,
  connectionBytes: 40 * MIB,
  guaranteedBytes: 1 * MIB,
  crowdedBytes: 96 * MIB,
  threadBytes: 512 * MIB,
  backlogBytes: 128 * MIB,
};

/** A client that moves no byte for this long loses its connection, if others are waiting for its memory. */
const MAX_HOARDING_MS = 10_000;

export interface Holder {
  /** Since when the connection has been waiting for its client, or Infinity. */
  readonly stalledSinceMs: number;
  cut(fault: string): void;
}

const allowances = new Set<Allowance>();
let threadBytes = 0;
let threadBacklogBytes = 0;

/** What one connection has in flight. A request counts from its header until its reply is sent. */
export class Allowance {
  requestCount = 0;
  #heldBytes = 0;
  #backlogBytes = 0;

  constructor(
    private readonly holder: Holder,
    private readonly limits: InFlightLimits,
  ) {
    allowances.add(this);
  }

  tryCharge(bytes: number): boolean {
    const { limits } = this;
    const heldBytes = this.#heldBytes + bytes;
    if (this.requestCount >= limits.requests) return false;
    if (heldBytes > limits.guaranteedBytes) {
      const threadLimit = this.requestCount === 0 ? limits.threadBytes : limits.crowdedBytes;
      if (heldBytes > limits.connectionBytes || threadBytes + bytes > threadLimit) return false;
    }
    this.charge(bytes);
    return true;
  }

  charge(bytes: number): void {
    this.requestCount++;
    this.#heldBytes += bytes;
    threadBytes += bytes;
  }

  get mayHoldBacklog(): boolean {
    return threadBacklogBytes - this.#backlogBytes < this.limits.backlogBytes;
  }

  holdBacklog(bytes: number): void {
    threadBacklogBytes += bytes - this.#backlogBytes;
    this.#backlogBytes = bytes;
  }

  refund(bytes: number): void {
    this.requestCount--;
    this.#heldBytes -= bytes;
    threadBytes -= bytes;
  }

  /** For a connection that cannot start even one request. */
  static cutHoarders(nowMs: number): void {
    for (const each of allowances) {
      const heldBytes = each.#heldBytes + each.#backlogBytes;
      if (heldBytes > each.limits.guaranteedBytes && nowMs - each.holder.stalledSinceMs > MAX_HOARDING_MS) {
        each.holder.cut('it stalled while it held memory that other clients needed');
      }
    }
  }

  close(): void {
    allowances.delete(this);
  }
}
