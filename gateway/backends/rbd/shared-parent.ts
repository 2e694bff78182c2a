/** The snapshots that a thread's clones descend from, each with one handle and one cache for all of them. */
import type { CacheReader } from '../../../cache/cache-reader.js';
import { VolumeCache } from '../../../cache/volume-cache.js';
import { PATIENCE_MS } from '../../../native/blocking-calls.js';
import { Errno, messageOf } from '../../../native/errors.js';
import { Cleanup } from '../../cleanup.js';
import { withDeadline } from '../../deadline.js';
import type { Lease } from '../../devices/lease.js';
import { LeasedDevice } from '../../devices/leased-device.js';
import type { ThreadCache } from '../../devices/thread-cache.js';
import { log } from '../../log.js';
import { CephClient, type CephOptions } from './ceph-client.js';
import { leaseOn } from './image-lease.js';
import { openImage, type RbdTarget } from './open-image.js';
import { Presence } from './presence.js';
import { RbdDevice } from './rbd-device.js';
import { formatRbdName } from './rbd-image.js';

interface OpenedParent {
  cache: VolumeCache;
  lease: Lease;
  close(): Promise<void>;
}

/** It uses the client that the thread's readers share, and a lease of its own, so that no clone waits for another's. */
function openParent(ceph: CephOptions, target: RbdTarget, thread: ThreadCache): Promise<OpenedParent> {
  return Cleanup.onFailure(async (cleanup) => {
    const client = await CephClient.share(ceph);
    const image = await openImage(client, target, 'unwatched').finally(() => client.close());
    cleanup.add(() => image.close());
    const lease = await leaseOn(image, () => Presence.of(image, 'as a parent'));
    const sizeBytes = await image.sizeBytes();
    await lease.confirmed(`open ${image.label}`);
    const dataRanges = async () => [{ offset: 0, length: sizeBytes }];
    const device = new RbdDevice(image, { sizeBytes, readOnly: true, flushing: 'never', dataRanges });
    image.afterClose.add(() => device.dispose());
    device.onFailure = () => lease.renew();
    const leased = new LeasedDevice(device, lease);
    const cache = new VolumeCache(thread.store, leased, { writeBack: false });
    thread.add(cache);
    cleanup.add(() => thread.remove(cache));
    cleanup.add(() => leased.close().finally(() => cache.abandon(Errno.ESHUTDOWN)));
    image.isPatient = true;
    return { cache, lease, close: () => cleanup.run() };
  });
}

/** One clone's part in a parent. */
export interface Share {
  /** Set while the parent is open. */
  reader: CacheReader | undefined;
  /** The clone's own, indexed by `CacheCounter`. */
  readonly counters: Float64Array;
}

/**
 * It is opened only for a second clone. A miss then takes a second trip to Ceph, to prove that the snapshot
 * was still there, and a lone clone would gain nothing for that.
 */
export class SharedParent {
  static readonly #byKey = new Map<string, SharedParent>();

  readonly #shares = new Set<Share>();
  #opened: OpenedParent | undefined;
  /** Opening and closing take turns. */
  #changes: Promise<unknown> = Promise.resolve();

  /** `target` must have its ids. Follow with `join`. */
  static of(ceph: CephOptions, clusterId: string, target: RbdTarget, thread: ThreadCache): SharedParent {
    const key = JSON.stringify([ceph, clusterId, target.ids]);
    const parent =
      SharedParent.#byKey.get(key) ?? new SharedParent(key, target, () => openParent(ceph, target, thread));
    SharedParent.#byKey.set(key, parent);
    return parent;
  }

  private constructor(
    private readonly key: string,
    private readonly target: RbdTarget,
    private readonly open: () => Promise<OpenedParent>,
  ) {}

  /** It never rejects: a clone can do without. */
  join(share: Share): Promise<unknown> {
    this.#shares.add(share);
    return this.#inTurn(async () => {
      // Its ancestors may have changed since it was opened, in a way that this clone has seen and it has not.
      await this.#confirm();
      if (this.#shares.size > 1) this.#use(this.#opened ?? (await this.open()));
    });
  }

  /** A parent that turns out to be lost is closed by that. */
  async #confirm(): Promise<void> {
    const confirming = this.#opened?.lease.confirmedAnew('share it') ?? Promise.resolve();
    await withDeadline(confirming, PATIENCE_MS, () => new Error('Ceph does not answer')).catch((error) => {
      if (this.#opened !== undefined) throw error;
    });
  }

  /** What is cached stays until the last clone has left. */
  leave(share: Share): Promise<unknown> {
    share.reader = undefined;
    if (!this.#shares.delete(share) || this.#shares.size > 0) return Promise.resolve();
    SharedParent.#byKey.delete(this.key);
    return this.#inTurn(() => this.#close());
  }

  #inTurn(change: () => Promise<void>): Promise<unknown> {
    this.#changes = this.#changes.then(change).catch((error) => this.#warn(messageOf(error)));
    return this.#changes;
  }

  #warn(reason: string): void {
    log.warn(`the clones of ${formatRbdName(this.target)} do not share it in the cache: ${reason}`);
  }

  #use(opened: OpenedParent): void {
    this.#opened = opened;
    for (const share of this.#shares) share.reader ??= opened.cache.sharingReader(share.counters);
    opened.lease.onLost = (reason) => {
      this.#warn(reason);
      this.#close().catch((error) => log.warn(messageOf(error)));
    };
  }

  async #close(): Promise<void> {
    const opened = this.#opened;
    this.#opened = undefined;
    for (const share of this.#shares) share.reader = undefined;
    await opened?.close();
  }
}
