import { MIB } from '../../native/memory.js';
import type { BlockDevice } from '../device.js';
import { type RateLimits, ThrottledDevice } from '../devices/throttled-device.js';

/** A handover has a volume `braked` while its cache drains, and `unlimited` while the requests begun finish. */
export type Pace = 'configured' | 'braked' | 'unlimited';

/** Slow enough for any cluster to keep up with. */
const BRAKE = { operationsPerSecond: 100, bytesPerSecond: 8 * MIB };

class View extends ThrottledDevice {
  declare inner: BlockDevice;
  configured: RateLimits = {};

  keep(pace: Pace): void {
    const { operationsPerSecond = Infinity, bytesPerSecond = Infinity } = this.configured;
    const braked = {
      operationsPerSecond: Math.min(operationsPerSecond, BRAKE.operationsPerSecond),
      bytesPerSecond: Math.min(bytesPerSecond, BRAKE.bytesPerSecond),
    };
    this.setLimits({ configured: this.configured, braked, unlimited: {} }[pace]);
  }
}

/** A volume under each of its names. Every request passes one of these, so the device below them can be exchanged. */
export class ExportViews {
  readonly #views = new Map<string, View>();
  #device: BlockDevice;
  #pace: Pace = 'configured';

  constructor(device: BlockDevice) {
    this.#device = device;
  }

  get device(): BlockDevice {
    return this.#device;
  }

  switchTo(device: BlockDevice): void {
    this.#device = device;
    for (const view of this.#views.values()) view.inner = device;
  }

  open(name: string, limits: RateLimits): BlockDevice {
    const view = this.#views.get(name) ?? new View(this.#device);
    this.#views.set(name, view);
    this.setLimits(name, limits);
    return view;
  }

  setLimits(name: string, limits: RateLimits): void {
    const view = this.#views.get(name);
    if (view === undefined) return;
    view.configured = limits;
    view.keep(this.#pace);
  }

  setPace(pace: Pace): void {
    this.#pace = pace;
    for (const view of this.#views.values()) view.keep(pace);
  }
}
