const STEPS_PER_DOUBLING = 64;
const SMALLEST_MS = 0.0005;
const BUCKET_COUNT = 32 * STEPS_PER_DOUBLING;

/** Latencies from half a microsecond to half an hour, to about one percent. */
export class LatencyHistogram {
  constructor(readonly counts = new Float64Array(BUCKET_COUNT)) {}

  record(latencyMs: number): void {
    const bucket = Math.min(Math.max(Math.log2(latencyMs / SMALLEST_MS) * STEPS_PER_DOUBLING, 0), BUCKET_COUNT - 1) | 0;
    (this.counts[bucket] as number)++;
  }

  add(counts: Float64Array): void {
    for (const [bucket, count] of counts.entries()) (this.counts[bucket] as number) += count;
  }

  get total(): number {
    return this.counts.reduce((sum, count) => sum + count);
  }

  /** The latency that `percent` of the requests did not exceed. */
  percentileMs(percent: number): number {
    let missing = Math.max(1, (this.total * percent) / 100);
    const bucket = this.counts.findIndex((count) => {
      missing -= count;
      return missing <= 0;
    });
    return bucket < 0 ? 0 : SMALLEST_MS * 2 ** ((bucket + 0.5) / STEPS_PER_DOUBLING);
  }
}
