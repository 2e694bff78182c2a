import type { OpenVolume } from '../open-volume.js';

/** Answered writes that are gone, and that no flush has reported. */
export interface Loss {
  source: string;
  lostBytes: number;
}

/** What a predecessor has lost of volumes that it did not pass on. Each fails a flush once its source is written again. */
export class InheritedLosses {
  readonly #bytesBySource = new Map<string, number>();

  get all(): Loss[] {
    return [...this.#bytesBySource].map(([source, lostBytes]) => ({ source, lostBytes }));
  }

  add({ source, lostBytes }: Loss): void {
    if (lostBytes > 0) this.#bytesBySource.set(source, lostBytes);
  }

  /** For a volume that is open, and has had no request yet. */
  async passTo({ label, plan, worker, id }: OpenVolume): Promise<void> {
    const lostBytes = this.#bytesBySource.get(label);
    if (lostBytes === undefined || plan.readOnly) return;
    this.#bytesBySource.delete(label);
    await worker.rpc.call('inheritVolume', id, { lostBytes });
  }
}
