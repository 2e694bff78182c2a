/** The images of a Ceph pool, or of one namespace in it. */
import { isDeepStrictEqual } from 'node:util';
import { Cleanup } from '../../../gateway/cleanup.js';
import { withDeadline } from '../../../gateway/deadline.js';
import type { Range } from '../../../gateway/device.js';
import {
  CEPH_OPEN_TIMEOUT_MS,
  CephClient,
  type CephOptions,
  type CephPool,
  cephResult,
  clusterStalled,
} from '../../../gateway/devices/rbd/ceph-client.js';
import { allocatedBytes, changedRanges } from '../../../gateway/devices/rbd/rbd-diff.js';
import { RbdImage } from '../../../gateway/devices/rbd/rbd-image.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { type Address, type Out, offThread, withCallback } from '../../../native/ffi.js';
import { librbdAdmin, RBD_LAYERING, RbdOption } from '../../../native/librbd-admin.js';
import type { PoolRef, VolumeSource } from '../../source.js';
import { type Attachment, type AttachOptions, useAttachment } from '../attachment.js';
import { type Health, healthFrom } from '../health.js';
import type { CreateOptions, Member, Pool, PoolSpace, Snapshot, SnapshotInfo, VolumeInfo } from '../pool.js';
import { alreadyExists, badName, memberLabel, notFound, poolLabel } from '../refusals.js';
import { temporaryName } from '../temporary-names.js';
import { stepReporter, type Work, zeroRange } from '../work.js';
import { clusterFindings, poolSpace, rbdPoolNames } from './cluster-reports.js';
import { layoutOptions, withImageOptions } from './image-options.js';
import {
  listClones,
  listImages,
  listNamespaces,
  listSnapshots,
  parentOf,
  snapshotNamesInHeader,
} from './rbd-queries.js';
import { isSnapshotInUse, markSnapshotInUse } from './snapshot-use.js';

type RbdRef = Extract<PoolRef, { backend: 'rbd' }>;

const MAX_NAME_BYTES = 1024;
const DISCARD_GRANULARITY_BYTES = 65536;
const IMAGES_AT_ONCE = 8;
const HELD_ELSEWHERE = { [Errno.EROFS]: 'Another client holds its lock: see `rbd status`' };

async function withClient<Result>(ceph: CephOptions, use: (client: CephClient) => Promise<Result>): Promise<Result> {
  const client = await CephClient.share(ceph);
  return use(client).finally(() => client.close());
}

function promptly<Result>(action: string, query: Promise<Result>): Promise<Result> {
  return withDeadline(query, CEPH_OPEN_TIMEOUT_MS, () => clusterStalled(action));
}

async function mapSeveralAtOnce<Item, Result>(items: Item[], map: (item: Item) => Promise<Result>): Promise<Result[]> {
  const results: Result[] = [];
  const queue = items.entries();
  const work = async () => {
    for (const [index, item] of queue) results[index] = await map(item);
  };
  await Promise.all(Array.from({ length: IMAGES_AT_ONCE }, work));
  return results;
}

/** librbd counts objects, and cannot be stopped half-way without harm. */
function withRbdProgress(
  { onProgress }: Work,
  sizeBytes: number,
  call: (callback: Address) => Promise<number>,
): Promise<number> {
  const report = (done: number, total: number) => {
    if (total > 0) onProgress?.(sizeBytes * Math.min(1, (Number(done) + 1) / Number(total)), sizeBytes);
    return 0;
  };
  return withCallback('int', ['uint64_t', 'uint64_t', 'uintptr_t'], report, call);
}

export function findRbdPools(ceph: CephOptions): Promise<PoolRef[]> {
  const find = async (client: CephClient) => {
    const refs: PoolRef[] = [];
    for (const pool of await rbdPoolNames(client)) {
      const opened = await client.openPool(pool);
      // A key may be good for some pools only.
      const namespaces = await listNamespaces(opened, pool).catch(() => []);
      await opened.close();
      refs.push(...['', ...namespaces].map((namespace): RbdRef => ({ backend: 'rbd', pool, namespace, ceph })));
    }
    return refs;
  };
  return promptly("list Ceph's pools", withClient(ceph, find));
}

export class RbdPool implements Pool {
  readonly createOptions = ['thick', 'objectBytes', 'stripeUnitBytes', 'stripeCount'] as const;

  constructor(readonly ref: RbdRef) {}

  #withPool<Result>(use: (pool: CephPool) => Promise<Result>): Promise<Result> {
    const { ceph, pool: name, namespace } = this.ref;
    return withClient(ceph, async (client) => {
      const pool = await client.openPool(name, namespace);
      return this.#checkNamespace(pool)
        .then(() => use(pool))
        .finally(() => pool.close());
    });
  }

  /** To RADOS every namespace exists, so a mistyped one would look like an empty pool. */
  async #checkNamespace(pool: CephPool): Promise<void> {
    const { namespace } = this.ref;
    if (namespace === '') return;
    const exists = Buffer.alloc(1);
    const asking = offThread(librbdAdmin().hasNamespace, pool.handle, namespace, exists);
    if ((await promptly(`open ${poolLabel(this.ref)}`, asking)) < 0 || exists[0]) return;
    const remedy = 'See `blockgate pool list`, or make the namespace with `rbd namespace create`';
    throw new BlockgateError(Errno.ENOENT, `${poolLabel(this.ref)} does not exist`, remedy);
  }

  async #withImage<Result>(
    member: Member,
    purpose: 'read' | 'change',
    use: (image: RbdImage) => Promise<Result>,
  ): Promise<Result> {
    this.checkNames(member);
    const { ceph, pool, namespace } = this.ref;
    const name = { pool, namespace, image: member.volume, snapshot: member.snapshot };
    return withClient(ceph, async (client) => {
      const image = await RbdImage.open(client, name, purpose === 'read' ? 'unwatched' : 'watched').catch(
        async (error) => {
          throw errnoOf(error) === Errno.ENOENT ? await this.#withPool(async () => notFound(this.ref, member)) : error;
        },
      );
      return use(image).finally(() => image.close());
    });
  }

  space(): Promise<PoolSpace> {
    return promptly(
      `measure ${poolLabel(this.ref)}`,
      this.#withPool(({ client }) => poolSpace(client, this.ref.pool)),
    );
  }

  health(): Promise<Health> {
    return healthFrom('Ceph', () => withClient(this.ref.ceph, (client) => clusterFindings(client, this.ref.pool)));
  }

  checkNames({ volume, snapshot }: Member): void {
    for (const name of snapshot === undefined ? [volume] : [volume, snapshot]) {
      if (name === '' || /[/@\p{Cc}]/u.test(name) || Buffer.byteLength(name) > MAX_NAME_BYTES) {
        throw badName(
          name,
          'an RBD image or snapshot',
          `Use up to ${MAX_NAME_BYTES} bytes, without "/", "@" or control characters`,
        );
      }
    }
  }

  #images(pool: CephPool) {
    const label = poolLabel(this.ref);
    return promptly(`list ${label}`, listImages(pool, label));
  }

  members(need?: 'volumes'): Promise<Member[]> {
    return this.#withPool(async (pool) => {
      if (need === 'volumes') return (await this.#images(pool)).map(({ name }) => ({ volume: name }));
      const membersOf = async ({ id, name: volume }: { id: string; name: string }): Promise<Member[]> => {
        const snapshots = await snapshotNamesInHeader(pool, id)
          .catch(async () => (await this.snapshots(volume)).map(({ name }) => name))
          .catch((error) => log.debug(messageOf(error)));
        return [{ volume }, ...(snapshots ?? []).map((snapshot) => ({ volume, snapshot }))];
      };
      return (await mapSeveralAtOnce(await this.#images(pool), membersOf)).flat();
    });
  }

  has(member: Member): Promise<boolean> {
    return this.#withImage(member, 'read', async () => true).catch((error) =>
      errnoOf(error) === Errno.ENOENT ? this.#withPool(async () => false) : Promise.reject(error),
    );
  }

  volumes(): Promise<VolumeInfo[]> {
    const infoOf = ({ name }: { name: string }) =>
      this.info({ volume: name }).catch((error) => ({
        name,
        sizeBytes: 0,
        isSparse: true,
        problem: messageOf(error),
        details: {},
      }));
    return this.#withPool(async (pool) => mapSeveralAtOnce(await this.#images(pool), infoOf));
  }

  info(member: Member): Promise<VolumeInfo> {
    return this.#withImage(member, 'read', async (image) => {
      const { objectPrefix, objectBytes, stripeUnitBytes, stripeCount } = await image.layout();
      return {
        name: member.volume,
        sizeBytes: await image.sizeBytes(),
        allocatedBytes: await allocatedBytes(image),
        isSparse: true,
        parent: await parentOf(image),
        details: { type: 'RBD image', objectPrefix, objectBytes, stripeUnitBytes, stripeCount },
      };
    });
  }

  snapshots(volume: string): Promise<SnapshotInfo[]> {
    return this.#withImage({ volume }, 'read', listSnapshots);
  }

  users(member: Member): Promise<string[]> {
    return this.#withImage(member, 'read', async (image) => {
      if (member.snapshot !== undefined) {
        return isSnapshotInUse(image.pool.client, image.label) ? ['a Blockgate on this host has it open'] : [];
      }
      return (await image.watchers()).map(
        ({ clientId, address }) =>
          `client.${clientId} at ${address} has it open, or died with it open in the last 30 s`,
      );
    });
  }

  dependents(member: Member): Promise<string[]> {
    return this.#withImage(member, 'read', listClones);
  }

  changedRanges(newer: Snapshot, older: string, work: Work = {}): Promise<Range[]> {
    return this.#withImage(newer, 'read', (image) =>
      this.#withImage({ ...newer, snapshot: older }, 'read', async (olderImage) =>
        changedRanges(olderImage, image, stepReporter(work, await image.sizeBytes())),
      ),
    );
  }

  async attach(member: Member, { readOnly, fencing }: AttachOptions): Promise<Attachment> {
    this.checkNames(member);
    const { ceph, pool, namespace } = this.ref;
    const { volume: image, snapshot } = member;
    const label = memberLabel(this.ref, member);
    const unmark =
      snapshot === undefined ? undefined : await withClient(ceph, (client) => markSnapshotInUse(client, label));
    return {
      spec: { kind: 'rbd', ceph, pool, namespace, image, snapshot, readOnly, fencing },
      holeBytes: DISCARD_GRANULARITY_BYTES,
      release: async () => unmark?.(),
    };
  }

  async create(volume: string, sizeBytes: number, options: CreateOptions, work: Work): Promise<void> {
    this.checkNames({ volume });
    const result = await withImageOptions(layoutOptions(options), (layout) =>
      this.#withPool((pool) => offThread(librbdAdmin().create, pool.handle, volume, sizeBytes, layout)),
    );
    const tooManyObjects = 'It may have too many objects: choose a larger --object-size';
    cephResult(result, `create an image in ${poolLabel(this.ref)}`, { [Errno.EINVAL]: tooManyObjects });
    if (!options.thick) return;
    await useAttachment(await this.attach({ volume }, { readOnly: false }), (device) =>
      zeroRange(device, { offset: 0, length: sizeBytes }, 'keep', work),
    );
  }

  async clone(origin: VolumeSource, volume: string): Promise<boolean> {
    // Two clusters may each have a pool of this name.
    if (!isDeepStrictEqual(origin.pool, this.ref)) return false;
    this.checkNames({ volume });
    return Cleanup.always(async (cleanup) => {
      if (!((await this.#withImage(origin, 'read', (image) => image.features())) & RBD_LAYERING)) return false;
      const base = { volume: origin.volume, snapshot: origin.snapshot ?? temporaryName() };
      if (origin.snapshot === undefined) {
        await this.createSnapshot(base);
        // Ceph keeps a removed snapshot, out of sight, for as long as it has clones.
        cleanup.add(() => this.remove(base));
      }
      // Clones of format 2 need no protected snapshot. Of a protected one, the cluster picks the format.
      const format = (await this.#isProtected(base)) ? undefined : 2;
      const result = await withImageOptions([[RbdOption.CLONE_FORMAT, format]], (options) =>
        this.#withPool(({ handle }) =>
          offThread(librbdAdmin().clone, handle, base.volume, base.snapshot, handle, volume, options),
        ),
      );
      cephResult(result, `clone ${memberLabel(this.ref, origin)}`);
      return true;
    });
  }

  #isProtected({ volume, snapshot }: Snapshot): Promise<boolean> {
    return this.#withImage({ volume }, 'read', async (image) => {
      const isProtected: Out<number> = [0];
      cephResult(
        await image.call(librbdAdmin().isProtected, snapshot, isProtected),
        `examine ${image.label}@${snapshot}`,
      );
      return isProtected[0] !== 0;
    });
  }

  async rename(volume: string, newName: string): Promise<void> {
    for (const name of [volume, newName]) this.checkNames({ volume: name });
    const result = await this.#withPool((pool) => offThread(librbdAdmin().rename, pool.handle, volume, newName));
    if (result === -Errno.EEXIST) throw alreadyExists(this.ref, { volume: newName });
    cephResult(result, `create ${memberLabel(this.ref, { volume: newName })}`);
  }

  /** Changes an image, or has whoever holds its lock do so. `verb` completes "cannot ... SOURCE". */
  async #change(
    member: Member,
    verb: string,
    change: (image: RbdImage) => Promise<number>,
    remedies = {},
  ): Promise<void> {
    this.checkNames(member);
    const result = await this.#withImage({ volume: member.volume }, 'change', change);
    cephResult(result, `${verb} ${memberLabel(this.ref, member)}`, { ...HELD_ELSEWHERE, ...remedies });
  }

  resize(volume: string, sizeBytes: number): Promise<void> {
    return this.#change({ volume }, 'resize', (image) => image.call(librbdAdmin().resize, sizeBytes));
  }

  async remove(member: Member, work: Work = {}): Promise<void> {
    const { volume, snapshot } = member;
    if (snapshot !== undefined) {
      const remedies = { [Errno.EBUSY]: 'It is protected: see `rbd snap unprotect`' };
      return this.#change(member, 'delete', (image) => image.call(librbdAdmin().removeSnapshot, snapshot), remedies);
    }
    this.checkNames(member);
    // An image that is too damaged to open can still be removed.
    const sizeBytes = await this.#withImage(member, 'read', (image) => image.sizeBytes()).catch(() => 0);
    const result = await this.#withPool((pool) =>
      withRbdProgress(work, sizeBytes, (report) => offThread(librbdAdmin().remove, pool.handle, volume, report, 0)),
    );
    cephResult(result, `delete ${memberLabel(this.ref, member)}`, {
      [Errno.EBUSY]: 'A client has it open: see `rbd status`',
      [Errno.ENOTEMPTY]: 'It has snapshots: see `rbd snap ls --all`',
      [Errno.EMLINK]: 'It belongs to a group: see `rbd group image remove`',
    });
  }

  createSnapshot(member: Snapshot): Promise<void> {
    return this.#change(member, 'create', (image) => image.call(librbdAdmin().createSnapshot, member.snapshot));
  }

  rollBack(member: Snapshot, work: Work = {}): Promise<void> {
    return this.#change(member, 'roll back to', async (image) =>
      withRbdProgress(work, await image.sizeBytes(), (report) =>
        image.call(librbdAdmin().rollBack, member.snapshot, report, 0),
      ),
    );
  }
}
