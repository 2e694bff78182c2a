import type { FlushDuty } from '../../../gateway/backends/local/local-device.js';
import type { OpenVolume } from '../open-volume.js';

/** Answered writes that are gone, and that no flush has reported. */
export interface Loss {
  source: string;
  lostBytes: number;
  /** What the next flush of a local volume must check, as long as the source has this `identity`. */
  flushDuty?: FlushDuty | undefined;
  identity?: string | undefined;
}

/** What a predecessor has lost of volumes that it did not pass on. Each fails a flush once its source is written again. */
export class InheritedLosses {
  readonly #bySource = new Map<string, Loss>();

  get all(): Loss[] {
    return [...this.#bySource.values()];
  }

  add(loss: Loss): void {
    if (loss.lostBytes > 0 || loss.flushDuty !== undefined) this.#bySource.set(loss.source, loss);
  }

  /** For a volume that is open, and has had no request yet. */
  async passTo({ label, identity, plan, worker, id }: OpenVolume): Promise<void> {
    const loss = this.#bySource.get(label);
    if (loss === undefined || plan.readOnly) return;
    this.#bySource.delete(label);
    const flushDuty = loss.identity === identity ? loss.flushDuty : undefined;
    await worker.rpc.call('inheritVolume', id, { lostBytes: loss.lostBytes, flushDuty });
  }
}
