import { addTo } from '../cache/contracts.js';
import { FAILURE_BOX_BYTES, FailureBox } from './failure-box.js';
import { PENDING_REQUESTS_BYTES, PendingRequests } from './pending-requests.js';

export const OPERATIONS = ['read', 'write', 'flush', 'trim', 'zero', 'other'] as const;
export const Operation = { READ: 0, WRITE: 1, FLUSH: 2, TRIM: 3, ZERO: 4, OTHER: 5 } as const;

const FIRST_BUCKET_ORDER = 4;
/** Upper bounds, doubling from 16 microseconds to 33 seconds. One more bucket takes the rest. */
export const LATENCY_BOUNDS_US = Array.from({ length: 22 }, (_, index) => 2 ** (FIRST_BUCKET_ORDER + index));

const Field = { BYTES: 0, ERRORS: 1, LATENCY_SUM_MS: 2, FIRST_BUCKET: 3 } as const;
const BUCKET_COUNT = LATENCY_BOUNDS_US.length + 1;
const ROW_FIELDS = Field.FIRST_BUCKET + BUCKET_COUNT;

export interface OperationStats {
  requests: number;
  /** Of the requests that succeeded. */
  bytes: number;
  errors: number;
  latencySumMs: number;
  /** Requests per bucket of `LATENCY_BOUNDS_US`; not cumulative. */
  latencyCounts: number[];
}

export function sharedCounters(count: number): Float64Array {
  return new Float64Array(new SharedArrayBuffer(count * Float64Array.BYTES_PER_ELEMENT));
}

const TOTALS_COUNT = OPERATIONS.length * ROW_FIELDS;
const PENDING_AT = TOTALS_COUNT * Float64Array.BYTES_PER_ELEMENT;
const FAILURES_AT = PENDING_AT + PENDING_REQUESTS_BYTES;
const REFUSALS_AT = FAILURES_AT + FAILURE_BOX_BYTES;
const STATS_BYTES = REFUSALS_AT + FAILURE_BOX_BYTES;

/** One export's figures in shared memory: its worker adds to them, and the main thread reads them at any time. */
export class ExportStats {
  readonly pending: PendingRequests;
  /** What the storage failed to do. */
  readonly failures: FailureBox;
  /** What a client should not have asked. They are kept apart, so that they cannot hide a failure. */
  readonly refusals: FailureBox;

  /** `counters` holds the totals. The rest lies behind them, and travels with them to another thread. */
  constructor(readonly counters: Float64Array = new Float64Array(new SharedArrayBuffer(STATS_BYTES), 0, TOTALS_COUNT)) {
    this.pending = new PendingRequests(counters.buffer, PENDING_AT);
    this.failures = new FailureBox(counters.buffer, FAILURES_AT);
    this.refusals = new FailureBox(counters.buffer, REFUSALS_AT);
  }

  record(operation: number, bytes: number, errno: number, latencyMs: number): void {
    const { counters } = this;
    const row = operation * ROW_FIELDS;
    const order = 32 - Math.clz32(Math.min(latencyMs * 1000, 2 ** 30));
    addTo(counters, row + Field.FIRST_BUCKET + Math.min(Math.max(order - FIRST_BUCKET_ORDER, 0), BUCKET_COUNT - 1), 1);
    addTo(counters, row + Field.LATENCY_SUM_MS, latencyMs);
    if (errno === 0) addTo(counters, row + Field.BYTES, bytes);
    else addTo(counters, row + Field.ERRORS, 1);
  }

  snapshot(): Record<(typeof OPERATIONS)[number], OperationStats> {
    const entries = OPERATIONS.map((name, operation) => {
      const row = this.counters.subarray(operation * ROW_FIELDS, (operation + 1) * ROW_FIELDS);
      const [bytes = 0, errors = 0, latencySumMs = 0, ...latencyCounts] = row;
      const requests = latencyCounts.reduce((sum, count) => sum + count);
      return [name, { requests, bytes, errors, latencySumMs, latencyCounts }];
    });
    return Object.fromEntries(entries);
  }
}
