/**
 * The LVs of a volume group. To LVM a snapshot is an LV like any other, so `LV@SNAP` is the LV named SNAP whose
 * origin is LV; or, since two volumes may want the same name for a snapshot, the one named `LV+SNAP`.
 */
import type { Range } from '../../../../gateway/device.js';
import { log } from '../../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../../native/errors.js';
import { alignUp } from '../../../../native/memory.js';
import { mapperOpenCount } from '../../../../native/volume-ioctls.js';
import type { Work } from '../../../copy/work.js';
import { type Finding, type Health, healthFrom } from '../../health.js';
import { lastingUsers, localUsers } from '../../local-users.js';
import type { PoolRef, VolumeSource } from '../../names.js';
import { memberLabel, poolLabel } from '../../names.js';
import type {
  CreateOptions,
  Member,
  Pool,
  PoolSpace,
  Snapshot,
  SnapshotInfo,
  SnapshotOptions,
  VolumeInfo,
} from '../../pool.js';
import type { PreparedDisk, PrepareOptions } from '../../prepared-disk.js';
import { alreadyExists, notFound } from '../../refusals.js';
import { createLv, resizeLv } from './lv-space.js';
import {
  CLONE_TAG,
  checkLvmName,
  identityOf,
  isLvName,
  type LogicalVolume,
  ORIGIN_TAG,
  reportGroups,
  TAKEN_TAG,
} from './lvm-report.js';
import { findingsOf, problemOf, refuseOverflowed } from './lvm-trouble.js';
import { prepareLv } from './prepare-lv.js';
import { provenChanges } from './thin-diff.js';
import { VolumeGroup } from './volume-group.js';

const longName = ({ volume, snapshot }: Snapshot) => `${volume}+${snapshot}`;

function asSnapshot({ name, origin, isClone, isUsable }: LogicalVolume): Snapshot | undefined {
  if (origin === undefined || isClone || !isUsable) return undefined;
  return { volume: origin, snapshot: (name.startsWith(`${origin}+`) && name.slice(origin.length + 1)) || name };
}

/** A thin snapshot that is writable and activates like any LV is in use as a volume as well. */
function isVolume(lv: LogicalVolume): boolean {
  const standsAlone = lv.type === 'thin' && !lv.isReadOnly && !lv.skipsActivation;
  return lv.isUsable && (asSnapshot(lv) === undefined || standsAlone);
}

function usedBytes({ ownBytes, dataPercent }: LogicalVolume): number | undefined {
  return dataPercent === undefined ? undefined : Math.round((ownBytes * dataPercent) / 100);
}

export async function findVolumeGroups(): Promise<PoolRef[]> {
  return (await reportGroups()).map(({ name }) => ({ backend: 'lvm', group: name }));
}

export class LvmPool implements Pool {
  readonly createOptions = ['thick', 'thinPool'] as const;
  readonly #group: VolumeGroup;

  constructor(readonly ref: Extract<PoolRef, { backend: 'lvm' }>) {
    this.#group = new VolumeGroup(ref.group);
  }

  async space(): Promise<PoolSpace> {
    const { sizeBytes, freeBytes } = await this.#group.describe();
    const thinPools = (await this.#group.list())
      .filter(({ type }) => type === 'thin-pool')
      .map((lv) => {
        const allocatedBytes = usedBytes(lv);
        const availableBytes = allocatedBytes === undefined ? undefined : lv.sizeBytes - allocatedBytes;
        return { name: lv.name, capacityBytes: lv.sizeBytes, allocatedBytes, availableBytes };
      });
    return { capacityBytes: sizeBytes, allocatedBytes: sizeBytes - freeBytes, availableBytes: freeBytes, thinPools };
  }

  health(): Promise<Health> {
    return healthFrom(poolLabel(this.ref), async () => {
      const { name, missingDisks } = await this.#group.describe();
      const missing: Finding[] =
        missingDisks > 0
          ? [{ status: 'error', reason: `the volume group ${name} lacks ${missingDisks} of its disks` }]
          : [];
      return [...missing, ...(await this.#group.list()).flatMap((lv) => findingsOf(this.#group, lv))];
    });
  }

  checkNames({ volume, snapshot }: Member): void {
    this.#group.qualify(volume);
    if (snapshot === undefined) return;
    // A name that LVM reserves, such as snapshot1, is allowed in the long form.
    if (!isLvName(snapshot)) checkLvmName(snapshot === '' ? '' : longName({ volume, snapshot }), 'an LV');
  }

  /** The names that a snapshot's LV may have, the preferred one first. */
  #lvNamesFor(member: Snapshot): string[] {
    const looksLong = member.snapshot.startsWith(`${member.volume}+`);
    return [...(looksLong ? [] : [member.snapshot]), longName(member)].filter(isLvName);
  }

  /** Looks in `all` if the group has been listed anyway. */
  async #find(member: Member, all?: LogicalVolume[]): Promise<LogicalVolume | undefined> {
    this.checkNames(member);
    const { volume, snapshot } = member;
    const lookUp = async (name: string) => (all ? all.find((lv) => lv.name === name) : this.#group.find(name));
    if (snapshot === undefined) return lookUp(volume);
    for (const name of this.#lvNamesFor({ volume, snapshot })) {
      const lv = await lookUp(name);
      if (lv !== undefined && asSnapshot(lv)?.volume === volume) return lv;
    }
    return undefined;
  }

  async #get(member: Member, all?: LogicalVolume[]): Promise<LogicalVolume> {
    const lv = await this.#find(member, all);
    if (lv === undefined) throw notFound(this.ref, member);
    if (lv.isUsable) return lv;
    const remedy = `See the volumes with \`blockgate vol list ${poolLabel(this.ref)}\``;
    throw new BlockgateError(Errno.EINVAL, `${memberLabel(this.ref, member)} is a ${lv.type}, not a volume`, remedy);
  }

  #listFor(member: Member): Promise<LogicalVolume[]> {
    this.checkNames(member);
    return this.#group.list();
  }

  async members(): Promise<Member[]> {
    return (await this.#group.list()).flatMap((lv) =>
      [isVolume(lv) ? { volume: lv.name } : [], asSnapshot(lv) ?? []].flat(),
    );
  }

  async has(member: Member): Promise<boolean> {
    const lv = await this.#find(member);
    return lv !== undefined && (member.snapshot !== undefined || isVolume(lv));
  }

  async identify(member: Member): Promise<string | undefined> {
    const active = member.snapshot === undefined ? await this.#group.identifyActive(member.volume) : undefined;
    if (active !== undefined) return active;
    const lv = await this.#find(member);
    return lv?.isUsable ? identityOf(lv.id) : undefined;
  }

  #infoOf(name: string, lv: LogicalVolume, all: LogicalVolume[]): VolumeInfo {
    const origin = lv.isClone ? all.find((each) => each.name === lv.origin) : undefined;
    return {
      name,
      sizeBytes: lv.sizeBytes,
      allocatedBytes: lv.type === 'thin' ? usedBytes(lv) : lv.ownBytes,
      isSparse: lv.type === 'thin',
      parent: origin && memberLabel(this.ref, asSnapshot(origin) ?? { volume: origin.name }),
      problem: problemOf(this.#group, lv, all),
      details: {
        type: `${lv.type} LV`,
        lv: this.#group.qualify(lv.name),
        thinPool: lv.thinPool,
        active: lv.device !== undefined,
      },
    };
  }

  async volumes(): Promise<VolumeInfo[]> {
    const all = await this.#group.list();
    return all.filter(isVolume).map((lv) => this.#infoOf(lv.name, lv, all));
  }

  async info(member: Member): Promise<VolumeInfo> {
    const all = await this.#listFor(member);
    return this.#infoOf(member.volume, await this.#get(member, all), all);
  }

  async snapshots(volume: string): Promise<SnapshotInfo[]> {
    const all = await this.#listFor({ volume });
    if (!all.some(({ name }) => name === volume)) throw notFound(this.ref, { volume });
    return all
      .toSorted((a, b) => a.takenAtMs - b.takenAtMs || a.thinId - b.thinId)
      .flatMap((lv) => {
        const member = asSnapshot(lv);
        if (member?.volume !== volume) return [];
        const problem = lv.isOverflowed ? problemOf(this.#group, lv, all) : undefined;
        return { name: member.snapshot, sizeBytes: lv.sizeBytes, createdAt: new Date(lv.takenAtMs), problem };
      });
  }

  async users(member: Member): Promise<string[]> {
    const { device, path } = await this.#get(member);
    if (device === undefined) return [];
    return lastingUsers(async () => {
      if ((await mapperOpenCount(device)) === 0) return [];
      const known = await localUsers(path).catch(() => []);
      return known.length > 0 ? known : ['a program has it open'];
    });
  }

  /** Thin snapshots of a thin LV do not need it. Any other snapshot of a snapshot would be removed with it. */
  async dependents(member: Member): Promise<string[]> {
    if (member.snapshot === undefined) return [];
    const all = await this.#listFor(member);
    const { name } = await this.#get(member, all);
    const dependents = all.filter((lv) => lv.origin === name && lv.type !== 'thin');
    return dependents.map((lv) => memberLabel(this.ref, { volume: lv.name }));
  }

  async changedRanges(member: Snapshot, olderName: string): Promise<Range[]> {
    const all = await this.#listFor(member);
    const [older, newer] = [await this.#get({ ...member, snapshot: olderName }, all), await this.#get(member, all)];
    return provenChanges(this.#group, older, newer).catch((error) => {
      if (errnoOf(error) === Errno.ETIMEDOUT || errnoOf(error) === Errno.ENOENT) throw error;
      log.warn(`all of ${memberLabel(this.ref, member)} is reported as changed: ${messageOf(error)}`);
      return [{ offset: 0, length: newer.sizeBytes }];
    });
  }

  async prepare(member: Member, options: PrepareOptions): Promise<PreparedDisk> {
    const readOnly = options.readOnly || member.snapshot !== undefined;
    return prepareLv(this.#group, await this.#get(member), { ...options, readOnly });
  }

  async create(volume: string, sizeBytes: number, options: CreateOptions, work: Work): Promise<void> {
    this.checkNames({ volume });
    await createLv(this.#group, volume, sizeBytes, options, work);
  }

  async clone(origin: VolumeSource, volume: string): Promise<boolean> {
    if (poolLabel(origin.pool) !== poolLabel(this.ref)) return false;
    this.checkNames({ volume });
    const { type, name } = await this.#get(origin);
    if (type !== 'thin') return false;
    const asVolume = ['--permission', 'rw', '--setactivationskip', 'n', '--addtag', CLONE_TAG];
    await this.#group.lvm('lvcreate', '--snapshot', '--name', volume, ...asVolume, this.#group.qualify(name));
    return true;
  }

  async rename(volume: string, newName: string): Promise<void> {
    await this.#group.lvm('lvrename', this.#group.qualify(volume), this.#group.qualify(newName)).catch((error) => {
      throw /already exists/.test(messageOf(error)) ? alreadyExists(this.ref, { volume: newName }) : error;
    });
  }

  async resize(volume: string, sizeBytes: number, work: Work): Promise<void> {
    const lv = await this.#get({ volume });
    if (lv.type === 'snapshot') {
      throw new BlockgateError(
        Errno.ENOTSUP,
        `${memberLabel(this.ref, { volume })} is a snapshot, and has the size of its origin`,
      );
    }
    await resizeLv(this.#group, lv, sizeBytes, work);
  }

  async remove(member: Member): Promise<void> {
    await this.#group.remove(await this.#get(member));
  }

  async createSnapshot(member: Snapshot, { reserveBytes }: SnapshotOptions): Promise<void> {
    const all = await this.#listFor(member);
    const origin = await this.#get({ volume: member.volume }, all);
    if (origin.type === 'thin' && reserveBytes !== undefined) {
      throw new BlockgateError(
        Errno.EINVAL,
        'a thin snapshot takes its room from the thin pool',
        'Leave out --reserve',
      );
    }
    const taken = new Set(all.map(({ name }) => name));
    const names = this.#lvNamesFor(member);
    const name = names.find((each) => !taken.has(each));
    if (name === undefined) throw alreadyExists(this.ref, { volume: names.at(-1) ?? member.snapshot });
    const room =
      reserveBytes === undefined ? ['--extents', '100%ORIGIN'] : ['--size', `${alignUp(reserveBytes, 512)}b`];
    await this.#takeSnapshot(
      origin,
      { name, isReadOnly: true, takenAtMs: Date.now() },
      origin.type === 'thin' ? [] : room,
    );
  }

  async #takeSnapshot(
    origin: LogicalVolume,
    like: Pick<LogicalVolume, 'name' | 'isReadOnly' | 'takenAtMs'>,
    room: string[],
  ) {
    const traits = [
      '--name',
      like.name,
      '--permission',
      like.isReadOnly ? 'r' : 'rw',
      '--addtag',
      TAKEN_TAG + like.takenAtMs,
    ];
    await this.#group.lvm('lvcreate', '--yes', '--snapshot', ...traits, ...room, this.#group.qualify(origin.name));
  }

  /** LVM's merge uses the snapshot up. The volume is then what the snapshot was, so it is taken again. */
  async rollBack(member: Snapshot): Promise<void> {
    await this.#group.whileActive(await this.#get({ volume: member.volume }), async (origin) => {
      const all = await this.#listFor(member);
      const snapshot = await this.#get(member, all);
      refuseOverflowed(this.#group, snapshot);
      const siblings = all.filter(
        (lv) => lv !== snapshot && lv.type === 'thin' && asSnapshot(lv)?.volume === origin.name,
      );
      const siblingNames = siblings.map(({ name }) => this.#group.qualify(name));
      if (siblings.length > 0) await this.#group.lvm('lvchange', '--addtag', ORIGIN_TAG + origin.name, ...siblingNames);
      await this.#group.lvm('lvconvert', '--merge', '--interval', '1', this.#group.qualify(snapshot.name));
      if ((await this.#group.find(snapshot.name)) !== undefined) {
        const cause = `LVM has put off the rollback to ${memberLabel(this.ref, member)}, since something had it or the volume open`;
        throw new BlockgateError(
          Errno.EBUSY,
          cause,
          'It happens, and uses the snapshot up, when the volume is next activated',
        );
      }
      await this.#takeSnapshot(origin, snapshot, snapshot.type === 'thin' ? [] : ['--size', `${snapshot.ownBytes}b`]);
    });
  }
}
