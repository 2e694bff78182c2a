import { randomUUID } from 'node:crypto';
import { duplicate } from '../../native/libc.js';
import { type FlushDuty, LocalDevice } from '../backends/local/local-device.js';
import { Cleanup } from '../cleanup.js';
import type { BlockDevice } from '../device.js';
import type { RateLimits } from '../devices/throttled-device.js';
import { ZeroDetector } from '../devices/zero-detector.js';
import { ExportStats } from '../export-stats.js';
import { ExportViews } from './export-views.js';
import { findLayer } from './layers.js';
import { OverlayDevice } from './overlay-device.js';
import { type LossListener, type SourceSpec, type VolumeHost, VolumeSource } from './volume-source.js';

export interface VolumeSpec extends SourceSpec {
  /** Writes go to an overlay that is thrown away. */
  hasOverlay: boolean;
  /** The file of a predecessor's overlay, to go on with. It stays the caller's. */
  overlayFd?: number | undefined;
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

/** What only this process knows of a volume, and its successor must. */
export interface VolumeState {
  /** Of answered writes. Unless it is 0, the next flush fails. */
  lostBytes: number;
  flushDuty?: FlushDuty | undefined;
  overlay?: { epoch: string; changedRanges: Uint8Array } | undefined;
}

/** A cache that drains within this time will not make a pause long. */
const QUICK_DRAIN_MS = 150;
const MAX_DRAINS = 4;

/** A volume on the worker that owns it. Every frontend reaches it through `exportView`. */
export class HostedVolume {
  readonly #views: ExportViews;
  #overlayEpoch: string = randomUUID();
  #isSettling = false;

  static open(spec: VolumeSpec, host: VolumeHost, onLost: LossListener): Promise<HostedVolume> {
    return Cleanup.onFailure(async (cleanup) => {
      let overlay: OverlayDevice | undefined;
      // An overlay's changes go with its source, so its clients must not find the next one in silence.
      const source = new VolumeSource(spec, host, (error, isHarmless) =>
        onLost(error, isHarmless && overlay?.changed.isEmpty !== false),
      );
      await source.open();
      cleanup.add(() => source.close());
      overlay = spec.hasOverlay ? await OverlayDevice.over(source.device, spec.overlayFd) : undefined;
      cleanup.add(() => overlay?.close());
      return new HostedVolume(source, overlay, cleanup);
    });
  }

  private constructor(
    private readonly source: VolumeSource,
    private readonly overlay: OverlayDevice | undefined,
    private readonly cleanup: Cleanup,
  ) {
    this.#views = new ExportViews(overlay ?? source.device);
    if (overlay === undefined) source.onExchange = (device) => this.#views.switchTo(device);
  }

  get device(): BlockDevice {
    return this.#views.device;
  }

  /** What lies under any overlay. */
  get storage(): BlockDevice {
    return this.source.device;
  }

  get facts(): VolumeFacts {
    const { sizeBytes, readOnly } = this.device;
    return { sizeBytes, readOnly, epoch: this.overlay === undefined ? this.source.epoch : this.#overlayEpoch };
  }

  exportView({ name, limits, detectsZeroes, counters }: ExportSpec): { device: BlockDevice; stats: ExportStats } {
    const view = this.#views.open(name, limits);
    return { device: detectsZeroes ? new ZeroDetector(view) : view, stats: new ExportStats(counters) };
  }

  setLimits(exportName: string, limits: RateLimits): void {
    this.#views.setLimits(exportName, limits);
  }

  /** The local file or disk that takes its writes. Two processes can have that at once. */
  get #writtenFile(): LocalDevice | undefined {
    return this.device.readOnly ? undefined : findLayer(this.overlay?.changes ?? this.device, LocalDevice);
  }

  /** A descriptor with the writer's claim on that file, for a successor. The caller closes it. */
  shareClaim(): number | undefined {
    const file = this.#writtenFile;
    return file && duplicate(file.claimFd);
  }

  /** Does, while clients are still served, what would make the pause of a handover long. */
  async settle(): Promise<void> {
    this.#isSettling = true;
    if (this.overlay === undefined) await this.#writtenFile?.updateFlushDuty();
    for (let count = 0; count < MAX_DRAINS; count++) {
      const startedAtMs = performance.now();
      await this.source.drain();
      if (performance.now() - startedAtMs < QUICK_DRAIN_MS || !this.#isSettling) return;
      this.#views.setPace('braked');
    }
  }

  /** Lets the requests that wait for their turn go at once. */
  hurry(): void {
    this.#views.setPace('unlimited');
  }

  /** For a volume with no request in flight. What two processes cannot have at once is given up. */
  async pause(): Promise<VolumeState> {
    const { overlay, source } = this;
    if (overlay !== undefined)
      return { lostBytes: 0, overlay: { epoch: this.#overlayEpoch, changedRanges: overlay.changed.encode() } };
    if (this.device.readOnly) return { lostBytes: 0 };
    const flushDuty = this.#writtenFile?.flushDuty;
    return { lostBytes: flushDuty === undefined ? await source.giveUp() : source.lostBytes, flushDuty };
  }

  /** Undoes `settle`, `hurry` and `pause`. Requests may come at once, and wait until it has resolved. */
  resume(): Promise<void> {
    this.#isSettling = false;
    this.#views.setPace('configured');
    return this.source.takeBack();
  }

  abandon(): void {
    this.source.abandon();
  }

  /** For a volume that has had no request yet. */
  inherit({ lostBytes, flushDuty, overlay }: VolumeState): void {
    this.source.noteLoss(lostBytes);
    if (flushDuty !== undefined) this.#writtenFile?.takeOnFlushDuty(flushDuty);
    if (overlay === undefined) return;
    this.#overlayEpoch = overlay.epoch;
    this.overlay?.changed.decode(overlay.changedRanges);
  }

  /** Rejects if data may have been lost. */
  close(): Promise<void> {
    return this.cleanup.run();
  }
}
