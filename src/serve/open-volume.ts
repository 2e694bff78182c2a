import { EventEmitter, once } from 'node:events';
import { CACHE_COUNTER_COUNT, CacheCounter } from '../../cache/contracts.js';
import { baseOfSpec, type DeviceSpec, withBaseOfSpec } from '../../gateway/backends/open-device.js';
import { type Fencing, lockLeftFree } from '../../gateway/backends/rbd/exclusive-lock.js';
import { reserveLock } from '../../gateway/backends/rbd/lock-reservation.js';
import { Cleanup } from '../../gateway/cleanup.js';
import { ExportStats, sharedCounters } from '../../gateway/export-stats.js';
import type { ExportSpec, VolumeFacts, VolumeSpec, VolumeState } from '../../gateway/hosting/hosted-volume.js';
import type { ChangeHistory } from '../../gateway/nbd/meta-contexts.js';
import type { WorkerHandle } from '../../gateway/workers/worker-handle.js';
import type { Placement, WorkerPool } from '../../gateway/workers/worker-pool.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { changeHistory } from '../sources/change-history.js';
import { prepareDisk } from '../sources/prepare-disk.js';
import { formatSource, poolBehind } from '../sources/source.js';
import type { Export, VolumePlan } from './catalog.js';

interface VolumeEvents {
  /** Its users must finish what they have begun, and release it. */
  closing: [];
  /** It fails all I/O from now on: it was fenced, or its worker has crashed. */
  lost: [reason: string];
  idle: [];
}

function withClaim(spec: DeviceSpec, claimFd: number): DeviceSpec {
  return withBaseOfSpec(spec, (base) => (base.kind === 'local' ? { ...base, claimFd } : base));
}

function isLocal({ source }: VolumePlan): boolean {
  return (poolBehind(source)?.backend ?? 'rbd') !== 'rbd';
}

let lastVolumeId = 0;

/** The main thread's handle on a volume that a worker has open. */
export class OpenVolume extends EventEmitter<VolumeEvents> {
  readonly id = ++lastVolumeId;
  readonly worker: WorkerHandle;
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
  #device: DeviceSpec | undefined;
  #isOnWorker = false;

  /** Follow with `open` or `prepareToInherit`. Writes through the kernel's cache are fastest on a worker that may block. */
  static async place(plan: VolumePlan, workers: WorkerPool, preferred?: WorkerHandle): Promise<OpenVolume> {
    const wantsOwnWorker = isLocal(plan) && !plan.readOnly && !plan.direct;
    return new OpenVolume(plan, await workers.place({ preferred, wantsOwnWorker }));
  }

  private constructor(
    readonly plan: VolumePlan,
    private readonly placement: Placement,
  ) {
    super();
    this.worker = placement.worker;
    this.#cleanup.add(() => placement.leave());
    this.setMaxListeners(0);
  }

  get label(): string {
    return formatSource(this.plan.source);
  }

  get isLocal(): boolean {
    return isLocal(this.plan);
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
  open(fencing: Fencing, lostBytes: number): Promise<void> {
    return this.#orUndo(async () => {
      const device = await this.#prepare(fencing);
      this.cacheCounters[CacheCounter.UNREPORTED_LOST_BYTES] = lostBytes;
      await this.#openOnWorker({ device });
      // That a local volume is free shows only by claiming it. Its owner, if that is back, waits out this moment.
      if (fencing === 'lapsed-only' && baseOfSpec(device).kind === 'local') throw lockLeftFree(this.label);
    });
  }

  /** In place of `open`, while a predecessor still serves it: does all that need not wait for `inherit`. */
  prepareToInherit(identity: string | undefined, claimFd: number | undefined): Promise<void> {
    return this.#orUndo(async () => {
      const device = await this.#prepare('predecessor');
      if (this.identity !== identity) {
        const cause = `${this.label} is no longer the volume that the running gateway has open`;
        throw new BlockgateError(Errno.ESTALE, cause, 'Try again');
      }
      const base = baseOfSpec(device);
      if (this.plan.readOnly) await this.#openOnWorker({ device, overlayFd: claimFd });
      else if (claimFd !== undefined) await this.#openOnWorker({ device: withClaim(device, claimFd) });
      else if (base.kind === 'rbd') await this.worker.rpc.call('connectAhead', base.ceph);
    });
  }

  /** For when the predecessor stands still. */
  async inherit(state: VolumeState): Promise<void> {
    if (!this.#isOnWorker) await this.#openOnWorker({ device: this.#device as DeviceSpec, isChangingHands: true });
    this.facts = await this.worker.rpc.call('inheritVolume', this.id, state);
    // It may have been resized since it was opened.
    await this.refresh();
  }

  /** Keeps standbys off an RBD image that is about to be given up. Resolves to the function that ends that. */
  async reserveLock(): Promise<() => unknown> {
    const base = baseOfSpec(this.#device as DeviceSpec);
    return base.kind === 'rbd' && !this.plan.readOnly ? reserveLock(base) : () => {};
  }

  async #orUndo(setUp: () => Promise<void>): Promise<void> {
    try {
      await setUp();
    } catch (error) {
      await this.#cleanup.run().catch(() => {});
      throw error;
    }
  }

  async #prepare(fencing: Fencing): Promise<DeviceSpec> {
    const { worker, plan, id } = this;
    const cleanup = this.#cleanup;
    const onLost = (volumeId: number, reason: string) => volumeId === id && this.#lose(reason);
    const onCrash = () => this.#lose(`the worker that served ${this.label} has crashed`);
    worker.on('volumeLost', onLost).on('crash', onCrash);
    cleanup.add(() => worker.off('volumeLost', onLost).off('crash', onCrash));
    const prepared = await prepareDisk(plan.source, { readOnly: plan.readOnly, direct: plan.direct, fencing });
    cleanup.add(() => prepared.release());
    this.identity = prepared.identity;
    cleanup.add(() => worker.hasEnded && worker.freed);
    this.#device = prepared.spec;
    return prepared.spec;
  }

  async #openOnWorker(source: Pick<VolumeSpec, 'device' | 'overlayFd' | 'isChangingHands'>): Promise<void> {
    const { worker, plan, id, cacheCounters } = this;
    const spec = { ...source, cacheMode: plan.cacheMode, cacheCounters, hasOverlay: plan.hasOverlay };
    this.facts = await worker.rpc.call('openVolume', id, spec);
    this.#isOnWorker = true;
    this.#cleanup.add(() => worker.hasEnded || worker.rpc.call('closeVolume', id));
    if (this.isLocal) this.placement.wishToBlock();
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
