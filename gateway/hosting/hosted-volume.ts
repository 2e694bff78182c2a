import { randomUUID } from 'node:crypto';
import { CacheCounter } from '../../cache/contracts.js';
import type { BlockgateError } from '../../native/errors.js';
import { type DeviceSpec, openDevice } from '../backends/open-device.js';
import { Cleanup } from '../cleanup.js';
import type { BlockDevice } from '../device.js';
import type { CacheMode, ThreadCache } from '../devices/thread-cache.js';
import { type RateLimits, ThrottledDevice } from '../devices/throttled-device.js';
import { ZeroDetector } from '../devices/zero-detector.js';
import { ExportStats } from '../export-stats.js';
import { OverlayDevice } from './overlay-device.js';

export interface VolumeSpec {
  device: DeviceSpec;
  cacheMode: CacheMode;
  /** Shared memory, indexed by `CacheCounter`. */
  cacheCounters: Float64Array;
  /** Writes go to an overlay that is thrown away. */
  hasOverlay: boolean;
}

/** One of the names under which a volume is served, with what is set and counted per name. */
export interface ExportSpec {
  name: string;
  limits: RateLimits;
  detectsZeroes: boolean;
  /** The shared memory of an `ExportStats`. */
  counters: Float64Array;
}

export interface VolumeFacts {
  sizeBytes: number;
  readOnly: boolean;
  /** Changes whenever the volume may have lost answered writes. */
  epoch: string;
}

/** If a loss `isHarmless`, every answered write is safe, and a client can go on wherever the volume is served next. */
export type LossListener = (error: BlockgateError, isHarmless: boolean) => void;

/** A volume on the worker that owns it. Every frontend reaches it through `exportView`. */
export class HostedVolume {
  readonly #throttles = new Map<string, ThrottledDevice>();

  static async open(spec: VolumeSpec, thread: ThreadCache, listener: LossListener) {
    const { cacheMode: mode, cacheCounters: counters } = spec;
    const cache = mode === 'off' ? undefined : { thread, mode };
    const onLost = (error: BlockgateError, wasFenced = false) =>
      listener(error, wasFenced && counters[CacheCounter.UNREPORTED_LOST_BYTES] === 0);
    let epoch = '';
    const onEpoch = (reported: string) => {
      epoch = reported;
    };
    return Cleanup.onFailure(async (cleanup) => {
      const source = await openDevice(spec.device, { cache, counters, onLost, onEpoch, waitsForStorage: true });
      cleanup.add(() => source.close());
      if (!spec.hasOverlay) return new HostedVolume(source, epoch, cleanup);
      const overlay = await OverlayDevice.over(source);
      cleanup.add(() => overlay.close());
      return new HostedVolume(overlay, randomUUID(), cleanup);
    });
  }

  private constructor(
    readonly device: BlockDevice,
    private readonly epoch: string,
    private readonly cleanup: Cleanup,
  ) {}

  get facts(): VolumeFacts {
    return { sizeBytes: this.device.sizeBytes, readOnly: this.device.readOnly, epoch: this.epoch };
  }

  exportView({ name, limits, detectsZeroes, counters }: ExportSpec): { device: BlockDevice; stats: ExportStats } {
    const throttle = this.#throttles.get(name) ?? new ThrottledDevice(this.device);
    this.#throttles.set(name, throttle);
    throttle.setLimits(limits);
    return { device: detectsZeroes ? new ZeroDetector(throttle) : throttle, stats: new ExportStats(counters) };
  }

  setLimits(exportName: string, limits: RateLimits): void {
    this.#throttles.get(exportName)?.setLimits(limits);
  }

  /** Rejects if data may have been lost. */
  close(): Promise<void> {
    return this.cleanup.run();
  }
}
