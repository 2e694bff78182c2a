import { setTimeout as sleep } from 'node:timers/promises';
import { addTo, CacheCounter } from '../../cache/contracts.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { type DeviceSpec, openDevice, withBaseOfSpec } from '../backends/open-device.js';
import { RESERVED_MS } from '../backends/rbd/lock-reservation.js';
import { MarkedDevice } from '../backends/rbd/marked-device.js';
import type { BlockDevice, Completion } from '../device.js';
import { DeviceWrapper } from '../devices/base.js';
import { CachedDevice } from '../devices/cached-device.js';
import type { CacheMode, ThreadCache } from '../devices/thread-cache.js';
import { completed, flushDevice } from '../io/device-io.js';
import { log } from '../log.js';
import { findLayer } from './layers.js';
import { VolumeUsers } from './volume-users.js';
import { WaitingDevice } from './waiting-device.js';

export interface SourceSpec {
  device: DeviceSpec;
  cacheMode: CacheMode;
  /** Shared memory, indexed by `CacheCounter`. */
  cacheCounters: Float64Array;
  /** Whether the other process of a handover may still be letting go of it. */
  isChangingHands?: boolean | undefined;
}

/** If a loss `isHarmless`, every answered write is safe, and a client can go on wherever the volume is served next. */
export type LossListener = (error: BlockgateError, isHarmless: boolean) => void;

/** What a worker offers its volumes. */
export interface VolumeHost {
  readonly cache: ThreadCache;
  /** See `OpenContext`. */
  readonly mayBlock: () => boolean;
}

/** Closing an RBD image can take 5 s, if one of its watchers has died. */
const LETTING_GO_MS = 12_000;
const RETRY_MS = 50;

/** Fails a flush for writes that were lost, where no cache does. */
class LossReporter extends DeviceWrapper {
  constructor(
    inner: BlockDevice,
    private readonly counters: Float64Array,
  ) {
    super(inner);
  }

  override flush(done: Completion): void {
    const hasLoss = this.counters[CacheCounter.UNREPORTED_LOST_BYTES] !== 0;
    this.counters[CacheCounter.UNREPORTED_LOST_BYTES] = 0;
    // The image may know of the same loss, and one report is enough.
    this.inner.flush(hasLoss ? { complete: () => done.complete(Errno.EIO) } : done);
  }
}

/** A takeover that was asked for once, or a standby's restraint, has no place in taking a volume back. */
function asOwner(spec: DeviceSpec): DeviceSpec {
  return withBaseOfSpec(spec, (base) => (base.kind === 'rbd' ? { ...base, fencing: 'predecessor' } : base));
}

/** `flushing` and `released` lead to `returning` if the handover fails, and from there to `held` or `gone`. */
type Tenure = 'held' | 'flushing' | 'released' | 'returning' | 'gone';

/** The storage behind a hosted volume. It can be given up for a successor, and taken back if that fails. */
export class VolumeSource {
  /** Changes whenever the volume may have lost answered writes. */
  epoch = '';
  /** Hears of each device that takes the place of the last. */
  onExchange: (device: BlockDevice) => void = () => {};
  /** Undefined from the moment that it is being closed. */
  #opened: BlockDevice | undefined;
  #standIn: WaitingDevice | undefined;
  #tenure: Tenure = 'held';
  #givenUpAt = { nowMs: 0, wallMs: 0 };
  /** Giving up and taking back take turns. */
  #changes: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly spec: SourceSpec,
    private readonly host: VolumeHost,
    private readonly onLost: LossListener,
  ) {}

  get device(): BlockDevice {
    return this.#standIn ?? (this.#opened as BlockDevice);
  }

  get lostBytes(): number {
    return this.spec.cacheCounters[CacheCounter.UNREPORTED_LOST_BYTES] as number;
  }

  async open(): Promise<void> {
    await this.#open(this.spec.device, this.spec.isChangingHands ? LETTING_GO_MS : 0);
    // The volume may have lost writes when it was last open. Only an RBD image's own layers report that.
    const reportsLosses = findLayer(this.device, MarkedDevice) ?? findLayer(this.device, CachedDevice);
    if (this.lostBytes > 0 && !reportsLosses) this.#opened = new LossReporter(this.device, this.spec.cacheCounters);
  }

  async #open(spec: DeviceSpec, patienceMs: number): Promise<void> {
    const giveUpAtMs = performance.now() + patienceMs;
    for (; ; await sleep(RETRY_MS)) {
      try {
        this.#opened = await this.#openOnce(spec);
        return;
      } catch (error) {
        const isPassing = errnoOf(error) === Errno.EBUSY && performance.now() < giveUpAtMs;
        const isStall = errnoOf(error) === Errno.ETIMEDOUT && this.#tenure === 'returning';
        if (!isPassing && !isStall) throw error;
      }
    }
  }

  #openOnce(spec: DeviceSpec): Promise<BlockDevice> {
    const { cacheMode: mode, cacheCounters: counters } = this.spec;
    return openDevice(spec, {
      cache: mode === 'off' ? undefined : { thread: this.host.cache, mode },
      mayBlock: this.host.mayBlock,
      counters,
      waitsForStorage: true,
      onLost: (error, wasFenced = false) => {
        if (this.#tenure !== 'released') this.onLost(error, wasFenced && this.lostBytes === 0);
      },
      onEpoch: (epoch) => {
        this.epoch = epoch;
      },
    });
  }

  /** Has the next flush fail. */
  noteLoss(bytes: number): void {
    if (bytes === 0) return;
    addTo(this.spec.cacheCounters, CacheCounter.UNREPORTED_LOST_BYTES, bytes);
    if (findLayer(this.device, CachedDevice) !== undefined) return;
    this.#opened = new LossReporter(this.device, this.spec.cacheCounters);
    this.onExchange(this.#opened);
  }

  /** Resolves once the storage has the writes answered so far. It uses up no failure that a client has to hear of. */
  async drain(): Promise<void> {
    const cached = this.#opened && findLayer(this.#opened, CachedDevice);
    if (cached !== undefined) await completed('write its cache back', (done) => cached.cache.drain(done));
  }

  /**
   * For a volume with no request in flight. Resolves once every answered write is safe and the closing has begun: to
   * the number of lost bytes that no flush has reported yet. From now on requests wait for `takeBack`.
   */
  async giveUp(): Promise<number> {
    if (this.#tenure !== 'held') throw new BlockgateError(Errno.EBUSY, 'it is still being taken back', 'Try again');
    const device = this.device;
    this.#tenure = 'flushing';
    this.#standIn = new WaitingDevice(device);
    this.onExchange(this.#standIn);
    let lostBytes = this.lostBytes;
    const marked = findLayer(device, MarkedDevice);
    const flush = () => marked?.flushInPrivate() ?? flushDevice(findLayer(device, CachedDevice) ?? device);
    this.#givenUpAt = { nowMs: performance.now(), wallMs: Date.now() };
    // An earlier failure is reported once, so the second flush tells whether the writes are safe now.
    const flushed = flush()
      .catch(() => {
        lostBytes ||= 1;
        return flush();
      })
      .then(() => marked?.clearMark());
    this.#changes = flushed
      .then(() => this.#release(device))
      .catch(() => {})
      .then(() => this.spec.cacheCounters.set([lostBytes], CacheCounter.UNREPORTED_LOST_BYTES));
    await flushed;
    return lostBytes;
  }

  async #release(device: BlockDevice): Promise<void> {
    if (this.#tenure !== 'flushing') return;
    this.#tenure = 'released';
    this.#opened = undefined;
    await device.close().catch((error) => log.warn(messageOf(error)));
  }

  /** Resolves when requests no longer wait. If the volume cannot be had again, they fail, and it is lost. */
  async takeBack(): Promise<void> {
    const standIn = this.#standIn;
    if (standIn === undefined) return;
    if (this.#tenure === 'flushing') this.#tenure = 'returning';
    this.#changes = this.#changes
      .then(() => this.#return(standIn))
      .catch((error) => {
        this.#tenure = 'gone';
        const cause = `after a handover that failed, a volume cannot be taken back: ${messageOf(error)}`;
        this.onLost(new BlockgateError(Errno.EIO, cause), this.lostBytes === 0);
        standIn.settle(Errno.EIO);
      });
    await this.#changes;
  }

  async #return(standIn: WaitingDevice): Promise<void> {
    if (this.#standIn !== standIn || this.#tenure === 'gone') return;
    this.#tenure = 'returning';
    if (this.#opened === undefined) {
      await this.#open(asOwner(this.spec.device), LETTING_GO_MS);
      this.#requireUnbrokenTenure();
    }
    if (this.#tenure !== 'returning') return;
    this.#tenure = 'held';
    this.#standIn = undefined;
    const lostBytes = this.lostBytes;
    this.spec.cacheCounters[CacheCounter.UNREPORTED_LOST_BYTES] = 0;
    this.noteLoss(lostBytes);
    VolumeUsers.of(standIn).follow(this.device);
    this.onExchange(this.device);
    standIn.settle(this.device);
  }

  /** After that long a standby may have had the volume, and the requests that waited would land on newer writes. */
  #requireUnbrokenTenure(): void {
    const { nowMs, wallMs } = this.#givenUpAt;
    // Only the wall clock counts the time for which the host was suspended.
    const awayMs = Math.max(performance.now() - nowMs, Date.now() - wallMs);
    if (awayMs <= RESERVED_MS) return;
    const cause = `it was given up ${Math.round(awayMs / 1000)} s ago, so another gateway may have written to it since`;
    throw new BlockgateError(Errno.ESTALE, cause, 'Clients must reconnect');
  }

  /** For a volume that a successor has: whatever waits for it fails. */
  abandon(): void {
    this.#standIn?.settle(Errno.ESHUTDOWN);
  }

  /** Rejects if data may have been lost. */
  async close(): Promise<void> {
    this.abandon();
    if (this.#tenure !== 'released') this.#tenure = 'gone';
    await this.#changes;
    await this.#opened?.close();
  }
}
