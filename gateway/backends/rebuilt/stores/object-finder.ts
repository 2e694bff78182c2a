/** Decides, for the objects of one pool in a folder, which exist and which of their copies count. */
import { isDeepStrictEqual } from 'node:util';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../../native/errors.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { type ErasureProfile, profileFrom } from '../erasure/profile.js';
import { ReedSolomon } from '../erasure/reed-solomon.js';
import type { GroupCopy } from '../osd/group-copy.js';
import type { ObjectId } from '../osd/group-records.js';
import { formatVersion, newerFirst, type ObjectInfo, type Version } from '../osd/object-attributes.js';
import type { PoolGroups, Standing } from '../osd/pool-groups.js';
import type { ShardHistory } from '../osd/shard-history.js';
import { agreedBy } from './agreement.js';
import { type HeldCopy, infoOf, type JoinedObject, type Remarker } from './held-copy.js';
import { unlessTimedOut } from './object-store.js';
import { joinReplicas } from './replicas.js';
import { type DecodedObjects, JoinedShards } from './shards.js';

export interface FinderOptions {
  /** For messages. */
  folder: string;
  /** Absent where there is nothing but loose files. */
  groups: PoolGroups | undefined;
  histories: ReadonlyMap<GroupCopy, ShardHistory>;
  givenProfile: ErasureProfile | undefined;
  isSalvaging: boolean;
  decoded: DecodedObjects;
}

const MAX_CAUSES = 3;

interface Search {
  id: ObjectId;
  /** Its placement group, for messages. */
  where: string;
  files: readonly HeldCopy[];
  remark: Remarker;
  /** Gathers why the witnesses so far have led nowhere. */
  failures: unknown[];
}

/** The copies of one object whose versions could be read, and why the others' could not. */
interface Versions {
  infos: Map<HeldCopy, ObjectInfo>;
  failures: Map<HeldCopy, unknown>;
}

async function readVersions(files: readonly HeldCopy[]): Promise<Versions> {
  const outcomes = await Promise.all(
    files.map(async (file) => {
      const absence = () => Promise.reject(new CorruptionError(file.path, 'it lacks the attribute with its version'));
      const reading = infoOf(file).then((info) => info ?? absence());
      return reading.then(
        (info) => ({ file, info }),
        unlessTimedOut((error) => ({ file, error })),
      );
    }),
  );
  return {
    infos: new Map(outcomes.flatMap((each) => ('info' in each ? [[each.file, each.info] as const] : []))),
    failures: new Map(outcomes.flatMap((each) => ('error' in each ? [[each.file, each.error] as const] : []))),
  };
}

function byLastUpdate(copies: GroupCopy[]): GroupCopy[][] {
  const keyOf = ({ info }: GroupCopy) => formatVersion(info.lastUpdate);
  return [...new Set(copies.map(keyOf))].map((key) => copies.filter((copy) => keyOf(copy) === key));
}

export class ObjectFinder {
  #code: ReedSolomon | undefined;

  constructor(private readonly options: FinderOptions) {}

  #recordedProfile(): ErasureProfile | undefined {
    const { groups } = this.options;
    const { erasure, size } = groups?.record ?? {};
    if (groups === undefined || erasure === undefined) return undefined;
    const profile = profileFrom(erasure.settings, groups.label, erasure.stripeBytes);
    if (profile.dataCount + profile.parityCount === size) return profile;
    const cause = `the profile of ${groups.label} was changed after the pool was made, with ${size} shards`;
    throw new BlockgateError(Errno.EINVAL, cause, 'Give the old one with --ec-profile');
  }

  /** Why the code in use may be the wrong one. */
  get codeDoubt(): string | undefined {
    const { givenProfile, groups } = this.options;
    if (givenProfile === undefined || groups?.record?.erasure === undefined) return undefined;
    try {
      if (isDeepStrictEqual(givenProfile, this.#recordedProfile())) return undefined;
    } catch {
      // Then the given one is another.
    }
    return `--ec-profile overrules what the OSD map says of ${groups.label}`;
  }

  #codeFor({ path }: HeldCopy): ReedSolomon {
    if (this.#code !== undefined) return this.#code;
    const profile = this.options.givenProfile ?? this.#recordedProfile();
    if (profile === undefined) {
      const cause = `${path} is a shard of an erasure-coded object, and no OSD map tells its code`;
      throw new BlockgateError(Errno.EINVAL, cause, 'Give that with --ec-profile');
    }
    this.#code = new ReedSolomon(profile);
    return this.#code;
  }

  /** From the copies that have this version, wherever they are: an outdated OSD still has what has not changed since. */
  async #join(version: Version, { infos }: Versions, remark: Remarker): Promise<JoinedObject | undefined> {
    const current = [...infos].flatMap(([file, info]) => (newerFirst(info, version) === 0 ? file : []));
    const [first, ...others] = current;
    if (first === undefined) return undefined;
    const info = await agreedBy(current, 'size and state', async (file) => infos.get(file) as ObjectInfo, remark);
    const alike = others.filter(({ name }) => (name.shard === undefined) === (first.name.shard === undefined));
    if (first.name.shard === undefined) return joinReplicas([first, ...alike], remark, info);
    return new JoinedShards([first, ...alike], info, {
      code: this.#codeFor(first),
      decoded: this.options.decoded,
      remark,
    });
  }

  /** With no group to ask, the newest version wins, and an object that was deleted comes back. */
  async findLoose(files: readonly HeldCopy[], remark: Remarker): Promise<JoinedObject | undefined> {
    if (files.length === 0) return undefined;
    const replicas = files.filter(({ name }) => name.shard === undefined);
    if (replicas.length > 0) return joinReplicas(replicas, remark);
    this.#codeFor(files[0] as HeldCopy);
    const versions = await readVersions(files);
    const [newest] = [...versions.infos.values()].sort(newerFirst);
    return newest ? this.#join(newest, versions, remark) : Promise.reject([...versions.failures.values()][0]);
  }

  #checkStanding(groups: PoolGroups, { object }: ObjectId, { doubt, isLeftBehind }: Standing): void {
    const obstacle = groups.record?.obstacle;
    if (obstacle !== undefined)
      throw new BlockgateError(
        Errno.ENOTSUP,
        `${groups.label} has ${obstacle}`,
        'It needs a running cluster, and a rados: source',
      );
    if (isLeftBehind && !this.options.isSalvaging)
      throw new BlockgateError(Errno.EIO, `${object} may be outdated: ${doubt}`, 'Add those OSDs to the folder');
  }

  /** Undefined only if its placement group says that there is no such object. */
  async find(groups: PoolGroups, id: ObjectId, standing: Standing, files: readonly HeldCopy[], remark: Remarker) {
    this.#checkStanding(groups, id, standing);
    const where = `placement group ${standing.name} of ${groups.label}`;
    if (standing.witnesses.length === 0) {
      if (files.length > 0) return this.findLoose(files, remark);
      throw new BlockgateError(Errno.EIO, `${id.object} belongs to ${where}, which is not in ${this.options.folder}`);
    }
    const runs = byLastUpdate(standing.witnesses);
    const versions = await readVersions(files);
    const failures: unknown[] = [];
    // The last writes before a crash may have reached too few shards to be read. If a witness lacks one, it was never answered.
    for (const peers of runs) {
      const found = await this.#byPeers(peers, { id, where, files, remark, failures }, versions);
      if (found !== 'unknown') return found;
    }
    const oldest = runs.at(-1) as GroupCopy[];
    if (runs.length > 1 && groups.record?.erasure !== undefined) {
      const earlier = await this.#undoTo(
        (oldest[0] as GroupCopy).info.lastUpdate,
        runs.slice(0, -1).flat(),
        id,
        files,
        failures,
      );
      const found = await this.#byPeers(
        oldest,
        { id, where, files, remark, failures },
        await readVersions([...files, ...earlier]),
      );
      if (found !== 'unknown') return found;
    }
    const causes = [...new Set(failures.map(messageOf))];
    if (causes.length > 1) throw new BlockgateError(errnoOf(failures[0]), causes.slice(0, MAX_CAUSES).join('; '));
    throw (
      failures[0] ??
      new BlockgateError(Errno.EIO, `${id.object} belongs to a part of ${where} that no current copy here has`)
    );
  }

  /** The shards that `witnesses` had of the object when the group was at `version`. */
  async #undoTo(
    version: Version,
    witnesses: GroupCopy[],
    id: ObjectId,
    files: readonly HeldCopy[],
    failures: unknown[],
  ) {
    const shards: (HeldCopy | undefined)[] = [];
    for (const witness of witnesses) {
      const undoing = this.options.histories.get(witness)?.shardAt(
        version,
        id,
        files.find(({ group }) => group === witness),
      );
      shards.push(await undoing?.catch(unlessTimedOut((error) => void failures.push(error))));
    }
    return shards.filter((shard) => shard !== undefined).filter((shard) => !files.includes(shard));
  }

  /** `peers` have had the same writes, so one that lacks what another has, has lost it. */
  async #byPeers(peers: GroupCopy[], { id, where, files, remark, failures }: Search, versions: Versions) {
    const isHeldBy = (peer: GroupCopy) => peer.testimonyOn(id) === 'holds' && files.some(({ group }) => group === peer);
    for (const peer of peers) {
      try {
        const version = this.#versionBy(peer, id, files, versions);
        if (version === 'absent' && !peers.some(isHeldBy)) return undefined;
        if (version === 'absent') remark(`${id.object} is missing from ${peer.place.label}`, false);
        if (version === 'absent' || version === 'unknown') continue;
        const joined = await this.#join(version, versions, remark);
        const cause = `no OSD here has version ${formatVersion(version)} of ${id.object}, which ${where} still awaited`;
        if (joined === undefined) throw new BlockgateError(Errno.EIO, cause);
        for (const error of versions.failures.values())
          remark(`a copy of ${id.object} is not used: ${messageOf(error)}`, false);
        return joined;
      } catch (error) {
        failures.push(error);
      }
    }
    return 'unknown';
  }

  #versionBy(witness: GroupCopy, id: ObjectId, files: readonly HeldCopy[], { infos, failures }: Versions) {
    const testimony = witness.testimonyOn(id);
    if (testimony === undefined) return 'unknown';
    if (testimony !== 'holds') return testimony.isDeletion ? 'absent' : testimony.version;
    const own = files.find(({ group }) => group === witness);
    if (own !== undefined && failures.has(own)) throw failures.get(own);
    return own === undefined ? 'absent' : (infos.get(own) as Version);
  }
}
