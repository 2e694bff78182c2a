/**
 * Evidence that an image or snapshot without a pinned lock is still what its handle takes it for. Ceph answers for the
 * objects of one that was removed as it does for holes, and librbd turns that into zeroes.
 */

import { Errno, errnoOf } from '../../../native/errors.js';
import { librados } from '../../../native/librados.js';
import { librbd, RbdFeature } from '../../../native/librbd.js';
import { SnapshotType } from '../../../native/librbd-admin.js';
import { cephResult } from './ceph-context.js';
import { CephDecoder } from './ceph-decoder.js';
import { encodeSnapshotId, encodeText } from './ceph-encoder.js';
import { DIRECTORY_OBJECT, headerName } from './object-names.js';
import { resolveIds } from './open-image.js';
import { isFormat1, type RbdImage } from './rbd-image.js';
import { isExecuted } from './rbd-migration.js';
import { decodeSnapshotRecord } from './snapshot-record.js';

/** Ceph drops a watch after 30 s without a sign of life. */
const WATCH_LAPSE_MS = 25_000;
const WATCHED_TERM_MS = 1000;

/** What librbd relies on when it reads, and learns anew only through its watch. */
interface Shape {
  sizeBytes: number;
  overlapBytes: number;
  isMigrating: boolean;
  /** Once a migration is executed, a writer removes what it discards, and the source would show through there. */
  readsSource: boolean;
}

/** A snapshot that is removed lives on, out of sight, for as long as it has clones. */
type Role = 'by itself' | 'as a parent';

export class Presence {
  /** A watch keeps `rbd rm` away from a head. Nothing protects anything else, not even for a moment. */
  readonly termMs: number;
  #imageName: string;
  #confirmedAtWallMs = Date.now();

  /** Call it before the image is read. */
  static async of(image: RbdImage, role: Role = 'by itself'): Promise<Presence> {
    const isMigrating = ((await image.features()) & RbdFeature.MIGRATING) !== 0;
    // The source of a migration counts as a parent to librbd, but not in the header.
    const inheritedBytes = await image.overlapBytes();
    return new Presence(image, role, {
      sizeBytes: await image.sizeBytes(),
      overlapBytes: isMigrating ? 0 : inheritedBytes,
      isMigrating,
      readsSource: isMigrating && inheritedBytes > 0,
    });
  }

  private constructor(
    private readonly image: RbdImage,
    private readonly role: Role,
    private shape: Shape,
  ) {
    this.termMs = image.isWatched && image.ids.snapshotId === undefined ? WATCHED_TERM_MS : 0;
    this.#imageName = image.name.image;
  }

  /** Resolves to why nothing that was read since the last call can be trusted, if that is so. */
  async confirm(): Promise<string | undefined> {
    const { image } = this;
    const askedAtWallMs = Date.now();
    try {
      if (isFormat1(image.ids)) return await this.#confirmByName();
      const [shape, isInTrash] = await Promise.all([
        this.#readShape(),
        image.ids.snapshotId === undefined ? this.#confirmListed() : this.#isSnapshotInTrash(),
      ]);
      if (isInTrash) return `${image.label} has been removed`;
      // A snapshot's object map is never read again, so after a flatten it has holes where the parent's data was.
      const isFollowed = this.termMs > 0 && Date.now() - this.#confirmedAtWallMs < WATCH_LAPSE_MS;
      const change = isFollowed ? undefined : this.#harmfulChange(shape);
      if (isFollowed) this.shape = shape;
      this.#confirmedAtWallMs = askedAtWallMs;
      return change && `${image.label} has been ${change} while it was open`;
    } catch (error) {
      if (errnoOf(error) === Errno.ENOENT) return `${image.label} has been removed`;
      if (errnoOf(error) === Errno.ESHUTDOWN) return `this gateway was fenced from ${image.label}`;
      throw error;
    }
  }

  #harmfulChange({ sizeBytes, overlapBytes, isMigrating, readsSource }: Shape): string | undefined {
    if (sizeBytes < this.shape.sizeBytes) return 'shrunk';
    if (overlapBytes < this.shape.overlapBytes) return 'flattened';
    return isMigrating === this.shape.isMigrating && readsSource === this.shape.readsSource ? undefined : 'migrated';
  }

  async #ask(object: string, method: string, input?: Buffer): Promise<CephDecoder> {
    const { pool, label } = this.image;
    const action = `make sure that ${label} still exists`;
    const { result, output } = await pool.callClass(this.image.caller(action), {
      object,
      method: `rbd.${method}`,
      input,
    });
    cephResult(result, action);
    return new CephDecoder(output, object);
  }

  /** Asks only for what can have changed, since a snapshot's reads wait for this. */
  async #readShape(): Promise<Shape> {
    const { imageId, snapshotId } = this.image.ids;
    const ask = (method: string, input = encodeSnapshotId(snapshotId)) => this.#ask(headerName(imageId), method, input);
    const [size, overlap, features, readsSource] = await Promise.all([
      ask('get_size'),
      this.shape.overlapBytes > 0 ? ask('parent_overlap_get') : undefined,
      this.shape.isMigrating ? ask('get_features', encodeSnapshotId(undefined)) : undefined,
      this.shape.readsSource && this.#needsSource(),
    ]);
    size.u8(); // the order
    return {
      sizeBytes: size.u64(),
      overlapBytes: overlap?.optional(() => overlap.u64()) ?? 0,
      isMigrating: ((features?.u32() ?? 0) & RbdFeature.MIGRATING) !== 0,
      readsSource,
    };
  }

  /** EINVAL says that the migration is over. */
  #needsSource(): Promise<boolean> {
    return this.#ask(headerName(this.image.ids.imageId), 'migration_get').then(
      (record) => !isExecuted(record),
      (error) => (errnoOf(error) === Errno.EINVAL ? false : Promise.reject(error)),
    );
  }

  /**
   * `rbd rm` takes an image out of the pool's directory first, and its header last. The directory is asked only after a
   * rename, since all images of a pool would otherwise depend on its one placement group.
   */
  async #confirmListed(): Promise<void> {
    const { imageId } = this.image.ids;
    const named = await this.#ask(`rbd_id.${this.#imageName}`, 'get_id').catch((error) =>
      errnoOf(error) === Errno.ENOENT ? undefined : Promise.reject(error),
    );
    if (named?.text() === imageId) return;
    this.#imageName = (await this.#ask(DIRECTORY_OBJECT, 'dir_get_name', encodeText(imageId))).text();
  }

  /** `rbd snap rm` moves a snapshot to the trash, lets the OSDs drop its data, and only then takes it out of the header. */
  async #isSnapshotInTrash(): Promise<boolean> {
    const { imageId, snapshotId } = this.image.ids;
    const record = await this.#ask(headerName(imageId), 'snapshot_get', encodeSnapshotId(snapshotId));
    const { type, cloneCount } = decodeSnapshotRecord(record);
    return type === SnapshotType.TRASH && (this.role === 'by itself' || cloneCount === 0);
  }

  /** Format 1 keeps everything under the image's name. */
  async #confirmByName(): Promise<string | undefined> {
    const { pool, name, ids, label } = this.image;
    const now = await resolveIds(pool.client, name);
    return now.imageId === ids.imageId && now.snapshotId === ids.snapshotId ? undefined : `${label} has been replaced`;
  }
}

/** Resolves to a function that says so once the image's separate data pool, if it has one, is gone. */
export async function followDataPool(image: RbdImage): Promise<() => Promise<string | undefined>> {
  const poolId = await image.call('find the data pool of', librbd().dataPoolId);
  return async () => {
    if (poolId === image.ids.poolId) return undefined;
    const name = Buffer.alloc(1);
    const look = image.caller(`find the data pool of ${image.label}`);
    const result = await look(librados().poolName, image.pool.client.handle, poolId, name, name.length);
    return result === -Errno.ENOENT ? `the data pool of ${image.label} has been removed` : undefined;
  };
}
