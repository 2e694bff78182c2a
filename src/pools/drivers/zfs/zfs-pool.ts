/** The zvols below a ZFS dataset, at any depth. */
import { readlink } from 'node:fs/promises';
import { basename, dirname } from 'node:path/posix';
import { Cleanup } from '../../../../gateway/cleanup.js';
import type { Range } from '../../../../gateway/device.js';
import { log } from '../../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../../native/errors.js';
import { alignUp, MIB } from '../../../../native/memory.js';
import { stepReporter, type Work } from '../../../copy/work.js';
import type { PinnedFile } from '../../../host/pinned-file.js';
import { type Finding, fullness, type Health, healthFrom } from '../../health.js';
import { lastingUsers, localUsers } from '../../local-users.js';
import { memberLabel, memberNamed, type PoolRef, poolLabel, type VolumeSource } from '../../names.js';
import type { CreateOptions, Member, Pool, PoolSpace, Snapshot, SnapshotInfo, VolumeInfo } from '../../pool.js';
import type { PreparedDisk, PrepareOptions } from '../../prepared-disk.js';
import { alreadyExists, badName, notFound } from '../../refusals.js';
import { isAbandoned, isTemporary, temporaryName } from '../../temporary-names.js';
import { retryWhileBusy } from '../../tool.js';
import { checkZfsName, type Dataset, listDatasets, listFields } from './datasets.js';
import { rangesChanged, UnreadableStream } from './send-stream.js';
import { thisHost, type ZfsHost } from './zfs-host.js';
import { holdDevice } from './zvol-device.js';

const MAX_BLOCK_BYTES = 16 * MIB;

export async function findZpools(): Promise<PoolRef[]> {
  return (await listFields(thisHost(), 'zpool', ['name'])).map(({ name = '' }) => ({ backend: 'zfs', dataset: name }));
}

const zpoolOf = (dataset: string) => dataset.replace(/\/.*/s, '');

/** ZFS also lists the snapshots of filesystems. */
const isOfZvol = ({ sizeBytes }: Dataset) => sizeBytes > 0;

const identityOf = ({ guid }: Dataset) => `ZFS-${guid}`;

function problemOf({ name, lacksKey, hasDevice }: Dataset): string | undefined {
  if (lacksKey) return `the key of ${name} is not loaded. Run \`zfs load-key\``;
  return hasDevice
    ? undefined
    : `the zvol ${name} has volmode=none, so ZFS gives it no device. Run \`zfs set volmode=dev\` on it`;
}

export class ZfsPool implements Pool {
  readonly createOptions = ['thick', 'blockBytes'] as const;

  constructor(
    readonly ref: Extract<PoolRef, { backend: 'zfs' }>,
    private readonly host: ZfsHost = thisHost(zpoolOf(ref.dataset)),
  ) {}

  get #root(): string {
    checkZfsName(this.ref.dataset);
    return this.ref.dataset;
  }

  #nameOf({ volume, snapshot }: Member): string {
    if (volume.includes('@')) throw badName(volume, 'a zvol', 'Leave out the "@"');
    const name = `${this.#root}/${volume}${snapshot === undefined ? '' : `@${snapshot}`}`;
    checkZfsName(name);
    return name;
  }

  #memberOf(name: string): Member {
    const { volume, snapshot } = memberNamed(this.ref, name.slice(this.#root.length + 1));
    return { volume, snapshot };
  }

  #zfs(...args: string[]): Promise<unknown> {
    return retryWhileBusy(() => this.host.run('zfs', ...args));
  }

  async #describeRoot() {
    const [root] = await listFields(this.host, 'zfs', ['type', 'used', 'available'], this.#root).catch((error) =>
      errnoOf(error) === Errno.ENOENT ? [] : Promise.reject(error),
    );
    if (root?.type === 'filesystem') return root;
    const cause = `${poolLabel(this.ref)} ${root === undefined ? 'does not exist' : 'is a zvol, not a pool'}`;
    throw new BlockgateError(Errno.ENOENT, cause, 'See what exists with `zfs list`');
  }

  async #describeZpool() {
    const zpool = zpoolOf(this.#root);
    const [row] = await listFields(this.host, 'zpool', ['size', 'health'], zpool);
    return { name: zpool, ...row };
  }

  async space(): Promise<PoolSpace> {
    const { used, available } = await this.#describeRoot();
    const { size } = await this.#describeZpool();
    return { capacityBytes: Number(size), allocatedBytes: Number(used), availableBytes: Number(available) };
  }

  health(): Promise<Health> {
    return healthFrom(poolLabel(this.ref), async () => {
      const { name, health } = await this.#describeZpool();
      const state: Finding = {
        status: health === 'DEGRADED' ? 'warn' : 'error',
        reason: `the zpool ${name} is ${health}. See \`zpool status\``,
      };
      if (health !== 'ONLINE' && health !== 'DEGRADED') return [state];
      const { used, available } = await this.#describeRoot();
      const usedPercent = 100 * (Number(used) / (Number(used) + Number(available)));
      return [
        ...(health === 'ONLINE' ? [] : [state]),
        ...fullness(poolLabel(this.ref), usedPercent, 'Free some space, or writes to sparse zvols fail'),
      ];
    });
  }

  checkNames(member: Member): void {
    this.#nameOf(member);
  }

  async #find(member: Member): Promise<Dataset | undefined> {
    const types = member.snapshot === undefined ? 'volume,filesystem' : 'snapshot';
    const found = await listDatasets(this.host, '-t', types, this.#nameOf(member)).catch(async (error) => {
      if (errnoOf(error) !== Errno.ENOENT) throw error;
      await this.#describeRoot();
      return [];
    });
    return found[0];
  }

  async #get(member: Member): Promise<Dataset> {
    const dataset = await this.#find(member);
    if (dataset === undefined) throw notFound(this.ref, member);
    if (isOfZvol(dataset)) return dataset;
    const cause = `${memberLabel(this.ref, { volume: member.volume })} is a filesystem, not a zvol`;
    throw new BlockgateError(Errno.EINVAL, cause, 'To name all its zvols, end it with a slash');
  }

  async #list(types: string): Promise<Dataset[]> {
    await this.#describeRoot();
    return (await listDatasets(this.host, '-r', '-t', types, this.#root)).filter(isOfZvol);
  }

  /** With nothing but names to print, ZFS need not open each snapshot. */
  async members(): Promise<Member[]> {
    await this.#describeRoot();
    const namesOf = async (type: string) =>
      (await listFields(this.host, 'zfs', ['name'], '-s', 'name', '-r', '-t', type, this.#root)).map(
        ({ name = '' }) => name,
      );
    const volumes = new Set(await namesOf('volume'));
    const snapshots = (await namesOf('snapshot')).filter((name) => volumes.has(name.slice(0, name.indexOf('@'))));
    return [...volumes, ...snapshots].map((name) => this.#memberOf(name));
  }

  async has(member: Member): Promise<boolean> {
    const dataset = await this.#find(member);
    return dataset !== undefined && isOfZvol(dataset);
  }

  async identify(member: Member): Promise<string | undefined> {
    const dataset = await this.#find(member);
    return dataset !== undefined && isOfZvol(dataset) ? identityOf(dataset) : undefined;
  }

  #infoOf(dataset: Dataset): VolumeInfo {
    const { name, sizeBytes, usedBytes, referencedBytes, blockBytes, origin } = dataset;
    const [originVolume, originSnapshot] = origin?.split('@') ?? [];
    return {
      name: this.#memberOf(name).volume,
      sizeBytes,
      allocatedBytes: dataset.isReserved ? usedBytes : referencedBytes,
      isSparse: !dataset.isReserved,
      parent: origin && `zfs:${isTemporary(originSnapshot) ? originVolume : origin}`,
      problem: problemOf(dataset),
      details: { type: 'zvol', blockBytes: blockBytes || undefined, usedBytes },
    };
  }

  async volumes(): Promise<VolumeInfo[]> {
    return (await this.#list('volume')).map((dataset) => this.#infoOf(dataset));
  }

  async info(member: Member): Promise<VolumeInfo> {
    return this.#infoOf(await this.#get(member));
  }

  async #snapshotsOf(volume: string): Promise<Dataset[]> {
    const { name } = await this.#get({ volume });
    return listDatasets(this.host, '-s', 'createtxg', '-d', '1', '-t', 'snapshot', name);
  }

  async snapshots(volume: string): Promise<SnapshotInfo[]> {
    const snapshots = await this.#snapshotsOf(volume);
    return snapshots.map(({ name, sizeBytes, createdAt }) => ({
      name: name.slice(name.indexOf('@') + 1),
      sizeBytes,
      createdAt,
    }));
  }

  async users(member: Member): Promise<string[]> {
    const volume = await this.#get({ volume: member.volume });
    const { name, clones } = member.snapshot === undefined ? volume : await this.#get(member);
    if (clones.some(isTemporary)) return ['a Blockgate has it open'];
    if (problemOf(volume) !== undefined || (member.snapshot !== undefined && !volume.showsSnapshots)) return [];
    // The kernel's own node is not udev's to take away. It is closed first, or this process would be a user.
    const device = await holdDevice(this.host, name);
    const node = await readlink(device.route).finally(() => device.close());
    return lastingUsers(() => localUsers(node));
  }

  async dependents(member: Member): Promise<string[]> {
    const snapshots =
      member.snapshot === undefined ? await this.#snapshotsOf(member.volume) : [await this.#get(member)];
    return snapshots.flatMap(({ clones }) =>
      clones.filter((clone) => !isTemporary(clone)).map((clone) => `zfs:${clone}`),
    );
  }

  async changedRanges(newer: Snapshot, older: string, work: Work = {}): Promise<Range[]> {
    const [from, to] = [await this.#get({ ...newer, snapshot: older }), await this.#get(newer)];
    const { sizeBytes } = to;
    return rangesChanged(this.host, from, to, sizeBytes, stepReporter(work, sizeBytes)).catch((error) => {
      if (!(error instanceof UnreadableStream)) throw error;
      log.warn(`all of ${memberLabel(this.ref, newer)} is reported as changed: ${error.message}`);
      return [{ offset: 0, length: sizeBytes }];
    });
  }

  async #hold(name: string, cleanup: Cleanup): Promise<PinnedFile> {
    const device = await holdDevice(this.host, name);
    cleanup.add(() => device.close());
    return device;
  }

  /**
   * Gives a snapshot a device through a read-only clone of this user's own. Unlike changing snapdev, that
   * touches no property, shows no other snapshot, and cannot get in the way of another user.
   */
  async #holdView(snapshot: Dataset, cleanup: Cleanup): Promise<PinnedFile> {
    for (const leftover of snapshot.clones.filter(isAbandoned)) {
      await this.#zfs('destroy', leftover).catch((error) => log.warn(messageOf(error)));
    }
    let view = `${dirname(snapshot.name)}/${temporaryName()}`;
    await this.#zfs('clone', '-o', 'readonly=on', '-o', 'volmode=dev', snapshot.name, view);
    cleanup.add(() => this.#zfs('destroy', view));
    const device = await this.#hold(view, cleanup);
    cleanup.add(async () => {
      // A filesystem above it may have been renamed.
      const name = await this.host.zvolNameOf(device);
      if (basename(name) === basename(view)) view = name;
    });
    return device;
  }

  prepare(member: Member, { direct, ...options }: PrepareOptions): Promise<PreparedDisk> {
    return Cleanup.onFailure(async (cleanup) => {
      const volume = await this.#get({ volume: member.volume });
      const snapshot = member.snapshot === undefined ? undefined : await this.#get(member);
      const readOnly = options.readOnly || snapshot !== undefined;
      const problem = problemOf(snapshot ?? volume);
      if (problem !== undefined) throw new BlockgateError(Errno.ENODEV, problem);
      if (volume.isReadOnly && !readOnly) {
        throw new BlockgateError(
          Errno.EROFS,
          `the zvol ${volume.name} is read-only`,
          'Use --read-only, or `zfs set readonly=off`',
        );
      }
      const isHidden = snapshot !== undefined && !(volume.showsSnapshots && volume.hasDevice);
      const dataset = snapshot ?? volume;
      const { path, fd } = await (isHidden ? this.#holdView(dataset, cleanup) : this.#hold(dataset.name, cleanup));
      const identity = identityOf(dataset);
      // A device tells only its name, so that must have meant one dataset before it was opened and after.
      if ((await this.identify(member)) !== identity) {
        const cause = `${memberLabel(this.ref, member)} was renamed or replaced while it was being opened`;
        throw new BlockgateError(Errno.ESTALE, cause, 'Try again');
      }
      return {
        spec: { kind: 'local', path, heldFd: fd, readOnly, direct, zeroingDiscardBytes: volume.blockBytes },
        identity,
        holeBytes: volume.blockBytes,
        release: () => cleanup.run(),
        diagnose: async () => (await this.health()).reasons[0],
      };
    });
  }

  async create(volume: string, sizeBytes: number, { thick, blockBytes }: CreateOptions): Promise<void> {
    if (
      blockBytes !== undefined &&
      !(Number.isInteger(Math.log2(blockBytes)) && blockBytes >= 512 && blockBytes <= MAX_BLOCK_BYTES)
    ) {
      throw new BlockgateError(
        Errno.EINVAL,
        `ZFS has no blocks of ${blockBytes} bytes`,
        'Give --block-size a power of two from 512 to 16M',
      );
    }
    const options = [...(thick ? [] : ['-s']), ...(blockBytes === undefined ? [] : ['-b', String(blockBytes)])];
    await this.#zfs('create', ...options, '-V', String(sizeBytes), this.#nameOf({ volume }));
  }

  async clone(origin: VolumeSource, volume: string): Promise<boolean> {
    if (origin.pool.backend !== 'zfs' || zpoolOf(origin.pool.dataset) !== zpoolOf(this.#root)) return false;
    const home = new ZfsPool(origin.pool, this.host);
    return Cleanup.always(async (cleanup) => {
      const base = { volume: origin.volume, snapshot: origin.snapshot ?? temporaryName() };
      if (origin.snapshot === undefined) {
        await home.createSnapshot(base);
        // Deferred: ZFS destroys the snapshot together with its last clone.
        cleanup.add(() => this.#zfs('destroy', '-d', home.#nameOf(base)));
      }
      await this.#zfs('clone', home.#nameOf(base), this.#nameOf({ volume }));
      return true;
    });
  }

  async rename(volume: string, newName: string): Promise<void> {
    await this.#zfs('rename', this.#nameOf({ volume }), this.#nameOf({ volume: newName })).catch((error) => {
      throw /already exists/.test(messageOf(error)) ? alreadyExists(this.ref, { volume: newName }) : error;
    });
  }

  async resize(volume: string, sizeBytes: number): Promise<void> {
    const { name, blockBytes } = await this.#get({ volume });
    await this.#zfs('set', `volsize=${alignUp(sizeBytes, blockBytes)}`, name);
  }

  async remove(member: Member): Promise<void> {
    const { name } = await this.#get(member);
    await this.#zfs('destroy', ...(isTemporary(member.snapshot) ? ['-d'] : []), name);
  }

  async createSnapshot(member: Snapshot): Promise<void> {
    await this.#get({ volume: member.volume });
    await this.#zfs('snapshot', this.#nameOf(member));
  }

  async rollBack(member: Snapshot): Promise<void> {
    const name = this.#nameOf(member);
    const snapshots = await this.#snapshotsOf(member.volume);
    const position = snapshots.findIndex((each) => each.name === name);
    if (position < 0) throw notFound(this.ref, member);
    const newer = snapshots
      .slice(position + 1)
      .flatMap((each) => (isTemporary(each.name.split('@')[1]) ? each.clones : each.name));
    if (newer.length > 0) {
      const cause = `ZFS rolls back only to the newest snapshot, and after zfs:${name} came ${newer.map((each) => `zfs:${each}`).join(', ')}`;
      throw new BlockgateError(Errno.ENOTSUP, cause, 'Delete what came later, or clone the snapshot instead');
    }
    await this.#zfs('rollback', name);
  }
}
