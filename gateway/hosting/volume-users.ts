import type { BlockDevice, Range } from '../device.js';
import { Departures } from './departures.js';
import { layersOf } from './layers.js';

/** Copies of a volume's bytes that are kept in front of its device, as in the kernel's cache of a mounted file. */
export interface Copies {
  /** Resolves once none is left of the range, and never rejects. Undefined if there is none. */
  drop(range: Range): Promise<unknown> | undefined;
}

const backendOf = (view: BlockDevice) => layersOf(view).at(-1) as BlockDevice;
const byBackend = new WeakMap<BlockDevice, VolumeUsers>();

/** What the connections and open files of one volume must know of each other, on the thread that owns it. */
export class VolumeUsers {
  readonly departures = new Departures();
  readonly copies = new Set<Copies>();

  /** Every view of a volume wraps the same backend. */
  static of(view: BlockDevice): VolumeUsers {
    const users = byBackend.get(backendOf(view)) ?? new VolumeUsers();
    users.follow(view);
    return users;
  }

  /** The volume has been opened anew, as `device`. */
  follow(device: BlockDevice): void {
    byBackend.set(backendOf(device), this);
  }

  /** Call it when a change has completed, and answer the change only after the promise, if there is one. */
  dropCopies(offset: number, length: number): Promise<unknown> | undefined {
    let dropping: Promise<unknown> | undefined;
    if (this.copies.size === 0) return dropping;
    for (const each of this.copies) {
      const next = each.drop({ offset, length });
      if (next !== undefined) dropping = Promise.all([dropping, next]);
    }
    return dropping;
  }
}
