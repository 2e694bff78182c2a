import type { BlockDevice } from '../../gateway/device.js';
import { flushDevice } from '../../gateway/io/device-io.js';
import { MIB } from '../../native/memory.js';

const MIN_BATCH_BYTES = 8 * MIB;
const MAX_BATCH_BYTES = 256 * MIB;
const QUICK_FLUSH_MS = 2000;

/**
 * Flushes behind a writer, in batches that the device takes a few seconds over. The kernel would otherwise gather
 * gigabytes, and the last flush of a slow disk could not be told from a stall.
 */
export class WritebackPacer {
  #batchBytes = MIN_BATCH_BYTES;
  #unflushedBytes = 0;
  #flushing: Promise<void> = Promise.resolve();

  constructor(private readonly device: BlockDevice) {}

  /** Call it after each write. It waits only if the batch before this one is still being flushed. */
  async noteWritten(bytes: number): Promise<void> {
    this.#unflushedBytes += bytes;
    while (this.#unflushedBytes >= this.#batchBytes) {
      const earlier = this.#flushing;
      await earlier;
      if (this.#flushing !== earlier) continue;
      this.#unflushedBytes = 0;
      this.#flushing = this.#flushBatch();
      // The next to wait for it gets its failure.
      this.#flushing.catch(() => {});
    }
  }

  async #flushBatch(): Promise<void> {
    const startedAtMs = performance.now();
    await flushDevice(this.device);
    const factor = performance.now() - startedAtMs < QUICK_FLUSH_MS ? 2 : 1 / 2;
    this.#batchBytes = Math.max(MIN_BATCH_BYTES, Math.min(this.#batchBytes * factor, MAX_BATCH_BYTES));
  }

  /** Resolves once no flush of its own is in flight, and rejects if one has failed. */
  settled(): Promise<void> {
    return this.#flushing;
  }
}
