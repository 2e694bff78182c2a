/** The images of a Ceph pool, or of one namespace in it. */
import { isDeepStrictEqual } from 'node:util';
import {
  CephClient,
  type CephOptions,
  type CephPool,
  cephResult,
} from '../../../../gateway/backends/rbd/ceph-client.js';
import { HeaderMarks } from '../../../../gateway/backends/rbd/header-marks.js';
import { refuseUnlinkedTarget } from '../../../../gateway/backends/rbd/migration-target.js';
import {
  callsAbout,
  lostImage,
  openImage,
  resolveIds,
  withImage,
} from '../../../../gateway/backends/rbd/open-image.js';
import { allocatedBytes, changedRanges } from '../../../../gateway/backends/rbd/rbd-diff.js';
import { formatRbdName, type RbdIds, type RbdImage, type RbdName } from '../../../../gateway/backends/rbd/rbd-image.js';
import { listClones, parentOf } from '../../../../gateway/backends/rbd/rbd-kin.js';
import { refuseNonPrimary } from '../../../../gateway/backends/rbd/rbd-mirror.js';
import { groupSnapshots, snapshotIdOf } from '../../../../gateway/backends/rbd/rbd-snapshots.js';
import { Cleanup } from '../../../../gateway/cleanup.js';
import type { Range } from '../../../../gateway/device.js';
import { log } from '../../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../../native/errors.js';
import { type Address, type Out, offThread } from '../../../../native/ffi.js';
import { librbdAdmin, RBD_LAYERING, RbdOption } from '../../../../native/librbd-admin.js';
import { stepReporter, type Work, zeroRange } from '../../../copy/work.js';
import { type Health, healthFrom } from '../../health.js';
import { displaced } from '../../identity.js';
import type { PoolRef, VolumeSource } from '../../names.js';
import { memberLabel, poolLabel } from '../../names.js';
import type { CreateOptions, Member, Pool, PoolSpace, Snapshot, SnapshotInfo, VolumeInfo } from '../../pool.js';
import { type PreparedDisk, type PrepareOptions, usePrepared } from '../../prepared-disk.js';
import { alreadyExists, badName } from '../../refusals.js';
import { temporaryName } from '../../temporary-names.js';
import { clusterFindings, poolSpace, rbdPoolNames } from './cluster-reports.js';
import { checkDataPool, dataPoolOf, overwritesRemedy } from './data-pool.js';
import { layoutOptions, withImageOptions } from './image-options.js';
import { mapPastStalls } from './map-past-stalls.js';
import { listImages, listNamespaces, listSnapshots, snapshotNamesInHeader } from './rbd-queries.js';
import { type Progress, runChange } from './run-change.js';
import { isSnapshotInUse, markSnapshotInUse } from './snapshot-use.js';

type RbdRef = Extract<PoolRef, { backend: 'rbd' }>;

const MAX_NAME_BYTES = 1024;
const DISCARD_GRANULARITY_BYTES = 65536;
/** A listing does without the snapshots of a stalled image, so it need not wait long. */
const LISTING_PATIENCE_MS = 5000;
const HELD_ELSEWHERE = { [Errno.EROFS]: 'Another client holds its lock: see `rbd status`' };

async function withClient<Result>(ceph: CephOptions, use: (client: CephClient) => Promise<Result>): Promise<Result> {
  const client = await CephClient.share(ceph);
  return use(client).finally(() => client.close());
}

function identityOf(client: CephClient, { poolId, imageId, snapshotId }: RbdIds): string {
  return `${client.clusterId}/${poolId}/${imageId}@${snapshotId ?? 'head'}`;
}

/** The change is made by now, so a failure to look must not fail it. */
async function warnOfForfeit(image: RbdImage): Promise<void> {
  try {
    if (!(await new HeaderMarks(image).hasForfeitedJournal())) return;
    log.warn(
      `${image.label} may lack writes that a dead gateway answered in writeback, and they can no longer be replayed`,
    );
  } catch (error) {
    log.warn(messageOf(error));
  }
}

export function findRbdPools(ceph: CephOptions): Promise<PoolRef[]> {
  return withClient(ceph, async (client) => {
    const refsOf = async (pool: string) => {
      const opened = await client.openPool(pool);
      const namespaces = await listNamespaces(opened, pool).catch((error) => {
        // A key may be good for some pools only.
        if (errnoOf(error) === Errno.ETIMEDOUT) log.warn(messageOf(error));
        return [];
      });
      await opened.close();
      return ['', ...namespaces].map((namespace): RbdRef => ({ backend: 'rbd', pool, namespace, ceph }));
    };
    return (await mapPastStalls(await rbdPoolNames(client), refsOf)).flat();
  });
}

export class RbdPool implements Pool {
  readonly createOptions = ['thick', 'objectBytes', 'stripeUnitBytes', 'stripeCount', 'dataPool'] as const;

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
    const result = await pool.ask(
      `open ${poolLabel(this.ref)}`,
      librbdAdmin().hasNamespace,
      pool.handle,
      namespace,
      exists,
    );
    if (result < 0 || exists[0]) return;
    const remedy = 'See `blockgate pool list`, or make the namespace with `rbd namespace create`';
    throw new BlockgateError(Errno.ENOENT, `${poolLabel(this.ref)} does not exist`, remedy);
  }

  #nameOf(member: Member): RbdName {
    this.checkNames(member);
    return { pool: this.ref.pool, namespace: this.ref.namespace, image: member.volume, snapshot: member.snapshot };
  }

  /** Blames the pool or the namespace if it is those that are missing. */
  readonly #explainAbsence = async (error: unknown): Promise<never> => {
    if (errnoOf(error) === Errno.ENOENT) await this.#withPool(async () => {});
    throw error;
  };

  async #withImage<Result>(
    member: Member,
    purpose: 'read' | 'change',
    use: (image: RbdImage) => Promise<Result>,
  ): Promise<Result> {
    const name = this.#nameOf(member);
    return withClient(this.ref.ceph, (client) =>
      withImage(
        openImage(client, name, purpose === 'read' ? 'unwatched' : 'watched').catch(this.#explainAbsence),
        async (image) => {
          if (member.identity !== undefined && member.identity !== identityOf(client, image.ids))
            throw displaced(this.ref, member);
          return use(image);
        },
      ),
    );
  }

  /** Equal questions about the pool, or about one of its images, share an answer. */
  #share<Result>(volume: string, question: string, ask: () => Promise<Result>): Promise<Result> {
    const { pool, namespace, ceph } = this.ref;
    return callsAbout({ pool, namespace, image: volume }).share(JSON.stringify([question, ceph]), ask);
  }

  space(): Promise<PoolSpace> {
    return this.#withPool(({ client }) => poolSpace(client, this.ref.pool));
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
    return listImages(pool, poolLabel(this.ref));
  }

  members(need?: 'volumes'): Promise<Member[]> {
    const list = async (pool: CephPool) => {
      const images = await this.#images(pool);
      if (need === 'volumes') return images.map(({ name }) => ({ volume: name }));
      const membersOf = async ({ id, name: volume }: { id: string; name: string }): Promise<Member[]> => [
        { volume },
        ...(await this.#listedSnapshots(pool, id, volume)).map((snapshot) => ({ volume, snapshot })),
      ];
      return (await mapPastStalls(images, membersOf)).flat();
    };
    return this.#share('', `members ${need}`, () => this.#withPool(list));
  }

  async #listedSnapshots(pool: CephPool, imageId: string, volume: string): Promise<string[]> {
    const action = `list the snapshots of ${memberLabel(this.ref, { volume })}`;
    const patience = { patienceMs: LISTING_PATIENCE_MS };
    // Charged to the image as well, or each listing would leave another thread with one that is stalled.
    const calls = callsAbout({ ...this.ref, image: volume });
    const read = (noteProgress: () => void) => pool.during(() => snapshotNamesInHeader(pool, imageId, noteProgress));
    try {
      if (imageId === '') return (await this.snapshots(volume)).map(({ name }) => name);
      return await calls.promptly(action, read, patience);
    } catch (error) {
      log[errnoOf(error) === Errno.ETIMEDOUT ? 'warn' : 'debug'](messageOf(error));
      return [];
    }
  }

  async has(member: Member): Promise<boolean> {
    return (await this.identify(member)) !== undefined;
  }

  async identify(member: Member): Promise<string | undefined> {
    const name = this.#nameOf(member);
    const identify = (client: CephClient) =>
      resolveIds(client, name).then(
        (ids) => identityOf(client, ids),
        (error) => (errnoOf(error) === Errno.ENOENT ? this.#withPool(async () => undefined) : Promise.reject(error)),
      );
    return this.#share(member.volume, `identify ${formatRbdName(name)}`, () => withClient(this.ref.ceph, identify));
  }

  volumes(): Promise<VolumeInfo[]> {
    const infoOf = ({ name }: { name: string }) =>
      this.info({ volume: name }).catch((error) => ({
        name,
        sizeBytes: 0,
        isSparse: true,
        // The pool has just listed it.
        problem: messageOf(
          errnoOf(error) === Errno.ENOENT ? lostImage(this.#nameOf({ volume: name }), 'its header or its name') : error,
        ),
        details: {},
      }));
    return this.#withPool(async (pool) => mapPastStalls(await this.#images(pool), infoOf));
  }

  info(member: Member): Promise<VolumeInfo> {
    return this.#withImage(member, 'read', async (image) => {
      const { objectPrefix, objectBytes, stripeUnitBytes, stripeCount } = await image.layout();
      const parent = await parentOf(image);
      return {
        name: member.volume,
        sizeBytes: await image.sizeBytes(),
        allocatedBytes: await allocatedBytes(image),
        isSparse: true,
        parent: parent && formatRbdName(parent),
        details: {
          type: 'RBD image',
          objectPrefix,
          objectBytes,
          stripeUnitBytes,
          stripeCount,
          dataPool: await dataPoolOf(image),
        },
      };
    });
  }

  snapshots(volume: string): Promise<SnapshotInfo[]> {
    return this.#withImage({ volume }, 'read', listSnapshots);
  }

  users(member: Member): Promise<string[]> {
    return this.#withImage(member, 'read', async (image) => {
      if (member.snapshot !== undefined) {
        return (await isSnapshotInUse(identityOf(image.pool.client, image.ids)))
          ? ['a Blockgate on this host has it open']
          : [];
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
    return this.#withImage(newer, 'read', async (named) => {
      await refuseUnlinkedTarget(named);
      // `named` may be older than that check, so it serves for neither snapshot.
      const open = (snapshot: string, snapshotId: number | undefined) =>
        openImage(named.pool.client, { ...named.name, snapshot, ids: { ...named.ids, snapshotId } }, 'unwatched');
      const olderId = await snapshotIdOf(named, older);
      return withImage(open(newer.snapshot, named.ids.snapshotId), (image) =>
        withImage(open(older, olderId), async (olderImage) =>
          changedRanges(olderImage, image, stepReporter(work, await image.sizeBytes())),
        ),
      );
    });
  }

  async prepare(member: Member, { readOnly, fencing }: PrepareOptions): Promise<PreparedDisk> {
    const name = this.#nameOf(member);
    const { ceph } = this.ref;
    return Cleanup.onFailure(async (cleanup) => {
      // Kept, since whoever holds a prepared disk goes on asking what the name means.
      const client = await CephClient.share(ceph);
      cleanup.add(() => client.close());
      const ids = await resolveIds(client, name, refuseUnlinkedTarget).catch(this.#explainAbsence);
      const identity = identityOf(client, ids);
      if (name.snapshot !== undefined) cleanup.add(await markSnapshotInUse(identity));
      return {
        spec: { kind: 'rbd', ceph, ...name, ids, readOnly, fencing },
        identity,
        holeBytes: DISCARD_GRANULARITY_BYTES,
        release: () => cleanup.run(),
      };
    });
  }

  async create(volume: string, sizeBytes: number, options: CreateOptions, work: Work): Promise<void> {
    this.checkNames({ volume });
    const layout = layoutOptions(options);
    const action = `create an image in ${poolLabel(this.ref)}`;
    const result = await this.#changePool(action, async (pool) => {
      await checkDataPool(pool, options.dataPool);
      return withImageOptions(layout, (handle) =>
        pool.charge(librbdAdmin().create, pool.handle, volume, sizeBytes, handle),
      );
    });
    const tooManyObjects = 'It may have too many objects: choose a larger --object-size';
    const remedy = options.dataPool ? `${overwritesRemedy(options.dataPool)}. ${tooManyObjects}` : tooManyObjects;
    cephResult(result, action, { [Errno.EINVAL]: remedy });
    if (!options.thick) return;
    await usePrepared(await this.prepare({ volume }, { readOnly: false }), (device) =>
      zeroRange(device, { offset: 0, length: sizeBytes }, 'keep', work),
    );
  }

  async inheritedOptions(origin: VolumeSource): Promise<CreateOptions> {
    // Whoever copies an image to another pool means its data to go there.
    if (
      origin.pool.backend !== 'rbd' ||
      !isDeepStrictEqual({ ...origin.pool, namespace: this.ref.namespace }, this.ref)
    )
      return {};
    return { dataPool: await new RbdPool(origin.pool).#withImage(origin, 'read', dataPoolOf) };
  }

  async clone(origin: VolumeSource, volume: string, { dataPool }: CreateOptions = {}): Promise<boolean> {
    // Two clusters may each have a pool of this name.
    if (!isDeepStrictEqual(origin.pool, this.ref)) return false;
    this.checkNames({ volume });
    return Cleanup.always(async (cleanup) => {
      const features = (image: RbdImage) => refuseUnlinkedTarget(image).then(() => image.features());
      if (!((await this.#withImage(origin, 'read', features)) & RBD_LAYERING)) return false;
      const base = { volume: origin.volume, snapshot: origin.snapshot ?? temporaryName() };
      if (origin.snapshot === undefined) {
        await this.createSnapshot(base);
        // Ceph keeps a removed snapshot, out of sight, for as long as it has clones.
        cleanup.add(() => this.remove(base));
      }
      // Clones of format 2 need no protected snapshot. Of a protected one, the cluster picks the format.
      const format = (await this.#isProtected(base)) ? undefined : 2;
      const action = `clone ${memberLabel(this.ref, origin)}`;
      const result = await this.#changePool(action, async (pool) => {
        await checkDataPool(pool, dataPool);
        return withImageOptions(
          [
            [RbdOption.CLONE_FORMAT, format],
            [RbdOption.DATA_POOL, dataPool],
          ],
          (options) =>
            pool.charge(librbdAdmin().clone, pool.handle, base.volume, base.snapshot, pool.handle, volume, options),
        );
      });
      cephResult(result, action, dataPool ? { [Errno.EINVAL]: overwritesRemedy(dataPool) } : {});
      return true;
    });
  }

  #isProtected({ volume, snapshot }: Snapshot): Promise<boolean> {
    return this.#withImage({ volume }, 'read', async (image) => {
      const isProtected: Out<number> = [0];
      await image.demand('examine a snapshot of', librbdAdmin().isProtected, snapshot, isProtected);
      return isProtected[0] !== 0;
    });
  }

  #changePool(action: string, change: (pool: CephPool, onProgress: Address) => Promise<number>, progress?: Progress) {
    return this.#withPool((pool) => {
      pool.tryWhenFull();
      return runChange(pool, action, (onProgress) => change(pool, onProgress), progress);
    });
  }

  async rename(volume: string, newName: string): Promise<void> {
    for (const name of [volume, newName]) this.checkNames({ volume: name });
    const action = `create ${memberLabel(this.ref, { volume: newName })}`;
    const result = await this.#changePool(action, (pool) =>
      pool.charge(librbdAdmin().rename, pool.handle, volume, newName),
    );
    if (result === -Errno.EEXIST) throw alreadyExists(this.ref, { volume: newName });
    cephResult(result, action);
  }

  /** Makes sure that the image has its data. This comes before it is opened for the change, or that handle might not. */
  async #settleForChange(volume: string): Promise<void> {
    const hasJournalLeft = await this.#withImage({ volume }, 'read', async (image) => {
      await refuseUnlinkedTarget(image);
      return new HeaderMarks(image).hasJournalLeftHere();
    });
    if (!hasJournalLeft) return;
    // librbd would break a dead gateway's lock, and with that forfeit its journal. Opening for writing replays it.
    await usePrepared(await this.prepare({ volume }, { readOnly: false }), async () => {}).catch((error) => {
      // Whoever has the image now has replayed the journal, or forfeited it.
      if (errnoOf(error) !== Errno.EBUSY) throw error;
    });
  }

  /** Changes an image, or has whoever holds its lock do so. `verb` completes "cannot ... SOURCE". */
  async #change(
    member: Member,
    verb: string,
    change: (handle: Address, onProgress: Address) => Promise<number>,
    { work = {}, remedies = {} }: { work?: Work; remedies?: Record<number, string> } = {},
  ): Promise<void> {
    this.checkNames(member);
    const action = `${verb} ${memberLabel(this.ref, member)}`;
    await this.#settleForChange(member.volume);
    const result = await this.#withImage({ volume: member.volume }, 'change', async (image) => {
      await refuseNonPrimary(image);
      const progress = { work, sizeBytes: await image.sizeBytes() };
      const result = await runChange(image.calls, action, (onProgress) => change(image.handle, onProgress), progress);
      if (result >= 0) await warnOfForfeit(image);
      return result;
    });
    cephResult(result, action, { ...HELD_ELSEWHERE, ...remedies });
  }

  resize(volume: string, sizeBytes: number): Promise<void> {
    return this.#change({ volume }, 'resize', (handle, onProgress) =>
      offThread(librbdAdmin().resize, handle, sizeBytes, onProgress, 0),
    );
  }

  async remove(member: Member, work: Work = {}): Promise<void> {
    const { volume, snapshot } = member;
    if (snapshot !== undefined) {
      const remedies = { [Errno.EBUSY]: 'It is protected: see `rbd snap unprotect`' };
      return this.#change(member, 'delete', (handle) => offThread(librbdAdmin().removeSnapshot, handle, snapshot), {
        remedies,
      });
    }
    this.checkNames(member);
    const action = `delete ${memberLabel(this.ref, member)}`;
    const examine = async (image: RbdImage) => ({
      sizeBytes: await image.sizeBytes(),
      ofGroups: await groupSnapshots(image),
    });
    // An image that is too damaged to open can still be removed.
    const { sizeBytes, ofGroups } = await this.#withImage(member, 'read', examine).catch((error) =>
      [Errno.ETIMEDOUT, Errno.ESTALE].includes(errnoOf(error)) ? Promise.reject(error) : { sizeBytes: 0, ofGroups: [] },
    );
    if (ofGroups.length > 0) {
      const names = ofGroups.map(({ group, groupSnapshot }) => `${group}@${groupSnapshot}`).join(', ');
      const remedy = 'Remove that with `rbd group snap rm`, and the image from its group with `rbd group image remove`';
      throw new BlockgateError(Errno.ENOTEMPTY, `cannot ${action}: it is part of the group snapshot ${names}`, remedy);
    }
    const remove = (pool: CephPool, onProgress: Address) =>
      pool.charge(librbdAdmin().remove, pool.handle, volume, onProgress, 0);
    cephResult(await this.#changePool(action, remove, { work, sizeBytes }), action, {
      [Errno.EBUSY]: 'A client has it open: see `rbd status`',
      [Errno.ENOTEMPTY]: 'It has snapshots: see `rbd snap ls --all`',
      [Errno.EMLINK]: 'It belongs to a group: see `rbd group image remove`',
    });
  }

  createSnapshot(member: Snapshot): Promise<void> {
    return this.#change(member, 'create', (handle) => offThread(librbdAdmin().createSnapshot, handle, member.snapshot));
  }

  rollBack(member: Snapshot, work: Work = {}): Promise<void> {
    const rollBack = (handle: Address, onProgress: Address) =>
      offThread(librbdAdmin().rollBack, handle, member.snapshot, onProgress, 0);
    return this.#change(member, 'roll back to', rollBack, { work });
  }
}
