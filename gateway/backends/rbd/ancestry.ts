import { messageOf } from '../../../native/errors.js';
import type { BlockDevice } from '../../device.js';
import { CloneDevice, type Generation } from '../../devices/clone-device.js';
import type { ThreadCache } from '../../devices/thread-cache.js';
import { log } from '../../log.js';
import type { CephOptions } from './ceph-client.js';
import { openImage, withImage } from './open-image.js';
import { readOwnData } from './own-data.js';
import type { RbdImage } from './rbd-image.js';
import { parentOf } from './rbd-kin.js';
import { isMigrating } from './rbd-migration.js';
import { type Share, SharedParent } from './shared-parent.js';

export interface AncestryParts {
  ceph: CephOptions;
  thread: ThreadCache;
  /** The clone's own, indexed by `CacheCounter`. */
  counters: Float64Array;
}

/** What a cached image inherits from its ancestors, and its shares in their caches. */
export class Ancestry {
  readonly #generations: (Generation & { leave(): Promise<unknown> })[] = [];

  /** Call it before the image is changed. It goes as far up as it has evidence for, and logs why not further. */
  static async of(image: RbdImage, parts: AncestryParts): Promise<Ancestry> {
    const ancestry = new Ancestry(image, parts);
    await ancestry
      .#addParentOf(image)
      .catch((error) => log.warn(`${image.label} cannot share all that it inherits: ${messageOf(error)}`));
    return ancestry;
  }

  private constructor(
    private readonly image: RbdImage,
    private readonly parts: AncestryParts,
  ) {}

  async #addParentOf(child: RbdImage): Promise<void> {
    const { client } = child.pool;
    const { ceph, thread, counters } = this.parts;
    const overlapBytes = await child.overlapBytes();
    // The source of a migration counts as a parent to librbd, but it is no snapshot.
    const target = overlapBytes === 0 || (await isMigrating(child)) ? undefined : await parentOf(child);
    if (target === undefined) return;
    const ownData = await readOwnData(child, overlapBytes);
    const share: Share = { reader: undefined, counters };
    const parent = SharedParent.of(ceph, client.clusterId, target, thread);
    this.#generations.push({ ownData, overlapBytes, parent: share, leave: () => parent.leave(share) });
    await parent.join(share);
    await withImage(openImage(client, target, 'unwatched'), (opened) => this.#addParentOf(opened));
  }

  /** Returns the device to use in place of `cached`. */
  above(cached: BlockDevice): BlockDevice {
    const [own, ...inherited] = this.#generations;
    return own === undefined ? cached : new CloneDevice(cached, [own, ...inherited]);
  }

  /** Follows a change to the header. A shrink ends the parent's part for good, and a flatten all of it. */
  async reread(): Promise<void> {
    const [own] = this.#generations;
    if (own === undefined || own.overlapBytes === 0) return;
    own.overlapBytes = Math.min(own.overlapBytes, await this.image.overlapBytes());
    if (own.overlapBytes === 0) void this.release();
  }

  async release(): Promise<void> {
    await Promise.all(this.#generations.map((generation) => generation.leave()));
  }
}
