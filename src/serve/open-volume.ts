import { EventEmitter, once } from 'node:events';
import { CACHE_COUNTER_COUNT, CacheCounter } from '../../cache/contracts.js';
import { type Fencing, lockLeftFree } from '../../gateway/backends/rbd/exclusive-lock.js';
import { Cleanup } from '../../gateway/cleanup.js';
import { ExportStats, sharedCounters } from '../../gateway/export-stats.js';
import type { ExportSpec, VolumeFacts } from '../../gateway/hosting/hosted-volume.js';
import type { ChangeHistory } from '../../gateway/nbd/meta-contexts.js';
import type { WorkerHandle } from '../../gateway/workers/worker-pool.js';
import { changeHistory } from '../sources/change-history.js';
import { prepareDisk } from '../sources/prepare-disk.js';
import { formatSource } from '../sources/source.js';
import type { Export, VolumePlan } from './catalog.js';

interface VolumeEvents {
  /** Its users must finish what they have begun, and release it. */
  closing: [];
  /** It fails all I/O from now on: it was fenced, or its worker has crashed. */
  lost: [reason: string];
  idle: [];
}

let lastVolumeId = 0;

/** The main thread's handle on a volume that a worker has open. */
export class OpenVolume extends EventEmitter<VolumeEvents> {
  readonly id = ++lastVolumeId;
  readonly cacheCounters = sharedCounters(CACHE_COUNTER_COUNT);
  /** By export name. */
  readonly stats = new Map<string, ExportStats>();
  facts: VolumeFacts = { sizeBytes: 0, readOnly: true, epoch: '' };
  /** What `Pool.identify` said of its name when it was opened. */
  identity: string | undefined;
  users = 0;
  isClosing = false;
  isClosed = false;
  /** Why it fails all I/O, if it does. */
  lossReason: string | undefined;
  readonly #cleanup = new Cleanup();

  constructor(
    readonly plan: VolumePlan,
    readonly worker: WorkerHandle,
  ) {
    super();
    this.setMaxListeners(0);
  }

  get label(): string {
    return formatSource(this.plan.source);
  }

  get isLost(): boolean {
    return this.lossReason !== undefined;
  }

  get history(): ChangeHistory {
    return changeHistory(this.plan.source, this.identity);
  }

  /** Answered writes that are gone if the volume is lost now, and that no flush has reported. */
  get bytesAtStake(): number {
    return (
      (this.cacheCounters[CacheCounter.DIRTY_BYTES] ?? 0) +
      (this.cacheCounters[CacheCounter.UNREPORTED_LOST_BYTES] ?? 0)
    );
  }

  /** If `lostBytes` were dropped when the volume was last open, its first flush fails. */
  async open(fencing: Fencing, lostBytes: number): Promise<void> {
    const { worker, plan, id, cacheCounters } = this;
    const cleanup = this.#cleanup;
    const onLost = (volumeId: number, reason: string) => volumeId === id && this.#lose(reason);
    const onCrash = () => this.#lose(`the worker that served ${this.label} has crashed`);
    worker.volumeCount++;
    worker.on('volumeLost', onLost).on('crash', onCrash);
    cleanup.add(() => worker.off('volumeLost', onLost).off('crash', onCrash).volumeCount--);
    try {
      const prepared = await prepareDisk(plan.source, { readOnly: plan.readOnly, direct: plan.direct, fencing });
      cleanup.add(() => prepared.release());
      this.identity = prepared.identity;
      cleanup.add(() => worker.hasEnded && worker.freed);
      cacheCounters[CacheCounter.UNREPORTED_LOST_BYTES] = lostBytes;
      const spec = { device: prepared.spec, cacheMode: plan.cacheMode, cacheCounters, hasOverlay: plan.hasOverlay };
      this.facts = await worker.rpc.call('openVolume', id, spec);
      cleanup.add(() => worker.hasEnded || worker.rpc.call('closeVolume', id));
      // That a local volume is free shows only by claiming it. Its owner, if that is back, waits out this moment.
      if (fencing === 'lapsed-only' && prepared.spec.kind === 'local') throw lockLeftFree(this.label);
    } catch (error) {
      await cleanup.run().catch(() => {});
      throw error;
    }
  }

  #lose(reason: string): void {
    if (this.isLost) return;
    this.lossReason = reason;
    this.emit('lost', reason);
  }

  /** Reads the size anew. */
  async refresh(): Promise<void> {
    this.facts = await this.worker.rpc.call('refreshVolume', this.id);
  }

  /** What the worker needs to serve the volume as `served`. */
  exportSpec({ name, config }: Export): ExportSpec {
    const stats = this.stats.get(name) ?? new ExportStats();
    this.stats.set(name, stats);
    return { name, limits: config.limits, detectsZeroes: config.detectsZeroes, counters: stats.counters };
  }

  /** Gives up a use that `Volumes.acquire` began. */
  release(): void {
    if (--this.users === 0) this.emit('idle');
  }

  /**
   * Rejects if data may have been lost. A lost volume closes at once. If writes went with it, it goes on failing its
   * users: were they disconnected, they might reconnect and never learn that their writes are gone.
   */
  async close(): Promise<void> {
    this.isClosing = true;
    if (!this.isLost) {
      this.emit('closing');
      if (this.users > 0) await Promise.race([once(this, 'idle'), once(this, 'lost')]);
    }
    await this.#cleanup.run().finally(() => {
      this.isClosed = true;
    });
  }
}
