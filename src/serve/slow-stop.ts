import { CacheCounter } from '../../cache/contracts.js';
import { log } from '../../gateway/log.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { formatSize } from '../text/units.js';
import type { OpenVolume } from './open-volume.js';
import { describeStall, type VolumeWatch } from './volume-watch.js';

/** When a stop first says what it waits for, and how often after that. */
const NOTICE_MS = { first: 3000, later: 30_000 };
/** After a failed start, no client has written anything. */
const PATIENCE_MS = { served: 50_000, unused: 10_000 };
const RECHECK_MS = 1000;

const dirtyBytesOf = ({ cacheCounters }: OpenVolume) => cacheCounters[CacheCounter.DIRTY_BYTES] ?? 0;

/** Says what a gateway's stop is waiting for, and gives up on it unless a cache has the only copy of some writes. */
export class SlowStop {
  /** Rejects when it gives up. */
  readonly overdue: Promise<never>;
  readonly #volumes: OpenVolume[];
  #notice: NodeJS.Timeout | undefined;
  #deadline: NodeJS.Timeout | undefined;

  constructor(
    private readonly watch: VolumeWatch,
    private readonly volumes: { readonly opening: string[] },
    usage: keyof typeof PATIENCE_MS,
  ) {
    watch.sample();
    this.#volumes = watch.watched;
    // The error of a failed start should stand alone.
    if (usage === 'served') this.#explainAfter(NOTICE_MS.first);
    this.overdue = new Promise((_, reject) => {
      const check = () => {
        if (this.#unfinished.some(dirtyBytesOf)) {
          this.#deadline = setTimeout(check, RECHECK_MS);
          return;
        }
        const cause = `gave up waiting for ${this.#waits}: the storage does not answer`;
        reject(new BlockgateError(Errno.ETIMEDOUT, cause, 'Writes that were not flushed may be lost'));
      };
      this.#deadline = setTimeout(check, PATIENCE_MS[usage]);
    });
    this.overdue.catch(() => {});
  }

  get #unfinished(): OpenVolume[] {
    return this.#volumes.filter(({ isClosed }) => !isClosed);
  }

  get #waits(): string {
    const describe = (volume: OpenVolume) => {
      const { label, plan, stats, users } = volume;
      const stall = [plan.exportName, ...stats.keys()].map((name) => this.watch.stalls.get(name)).find(Boolean);
      if (stall !== undefined) return `${label}, where ${describeStall(stall)}`;
      if (dirtyBytesOf(volume) > 0) return `${label} to take ${formatSize(dirtyBytesOf(volume))} of cached writes`;
      return users > 0 ? `the clients of ${label} to finish` : `${label} to be flushed and closed`;
    };
    // A reload that opens one comes before all else.
    const waits = [...this.volumes.opening.map((label) => `${label} to open`), ...this.#unfinished.map(describe)];
    return waits.join('; and for ') || 'a worker, or a volume being closed';
  }

  #explainAfter(delayMs: number): void {
    this.#notice = setTimeout(() => {
      log.warn(
        `the stop is waiting for ${this.#waits}. Another SIGTERM ends it at once, and loses what was not flushed`,
      );
      this.#explainAfter(NOTICE_MS.later);
    }, delayMs).unref();
  }

  end(): void {
    clearTimeout(this.#notice);
    clearTimeout(this.#deadline);
  }
}
