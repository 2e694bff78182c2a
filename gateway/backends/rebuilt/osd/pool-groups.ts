/** Which of the copies of a pool's placement groups are current, and whether that is certain. */
import type { GroupCopy } from './group-copy.js';
import { newerFirst } from './object-attributes.js';
import type { OsdMap, PoolRecord } from './osd-map.js';
import { formatGroup, groupBitsOf, lowBits } from './placement.js';

/** Ceph allows a pool far fewer groups than this has room for. */
export const MAX_GROUP_BITS = 20;
const MAX_OSDS_NAMED = 8;

/** What a folder knows of its cluster. */
export interface ClusterEvidence {
  /** Newest first. */
  maps: OsdMap[];
  /** The OSDs of which every group could be read. */
  wholeOsds: Set<number>;
}

export interface Standing {
  /** As Ceph writes it. */
  name: string;
  /** The copies that have every answered write that any copy here has, newest first. Empty if the group is absent. */
  witnesses: GroupCopy[];
  /** Why the group may have had later writes elsewhere. */
  doubt?: string | undefined;
  /** Set if that is more than a possibility: the cluster is known to have gone on without these copies. */
  isLeftBehind?: boolean;
}

function formatOsds(ids: number[]): string {
  const more = ids.length > MAX_OSDS_NAMED ? ` and ${ids.length - MAX_OSDS_NAMED} more` : '';
  return (
    ids
      .slice(0, MAX_OSDS_NAMED)
      .map((id) => `osd.${id}`)
      .join(', ') + more
  );
}

/**
 * A write is answered only once all copies in service have it, and a copy that drops out starts a new epoch for the
 * others. A higher version from an older epoch was thus never answered.
 */
function witnessesAmong(copies: GroupCopy[]): GroupCopy[] {
  const ranked = copies.toSorted(
    ({ info: a }, { info: b }) => b.startedEpoch - a.startedEpoch || newerFirst(a.lastUpdate, b.lastUpdate),
  );
  const best = ranked[0]?.info;
  return ranked.filter(
    ({ info }) =>
      best && (info.startedEpoch === best.startedEpoch || newerFirst(info.lastUpdate, best.lastUpdate) === 0),
  );
}

export class PoolGroups {
  readonly record: PoolRecord | undefined;
  readonly label: string;
  readonly #copies = new Map<string, GroupCopy[]>();
  /** A copy from before a split covers several of today's groups. */
  readonly #bitCounts = new Set<number>();
  readonly #finestBits: number;
  readonly #standings = new Map<number, Standing>();
  #isWhole: boolean | undefined;

  constructor(
    private readonly poolId: number,
    copies: readonly GroupCopy[],
    private readonly cluster: ClusterEvidence,
  ) {
    this.record = cluster.maps.find(({ pools }) => pools.has(poolId))?.pools.get(poolId);
    this.label = `pool ${this.record?.name ?? poolId}`;
    for (const copy of copies) {
      const { seed, bitCount } = copy.place;
      this.#copies.set(`${bitCount}/${seed}`, [...(this.#copies.get(`${bitCount}/${seed}`) ?? []), copy]);
      this.#bitCounts.add(bitCount);
    }
    this.#finestBits = Math.min(
      Math.max(groupBitsOf(0, this.record?.groupCount ?? 1), ...this.#bitCounts),
      MAX_GROUP_BITS,
    );
  }

  /** Whether a listing of the pool's objects is known to be all there is. */
  get isWhole(): boolean {
    const isSound = ({ witnesses, doubt }: Standing) =>
      doubt === undefined && witnesses.length > 0 && witnesses.every((copy) => copy.isWhole && !copy.isShort);
    this.#isWhole ??= this.record?.obstacle === undefined && this.#allStandings().every(isSound);
    return this.#isWhole;
  }

  get absentNames(): string[] {
    return [...new Set(this.#allStandings().flatMap(({ name, witnesses }) => (witnesses.length === 0 ? name : [])))];
  }

  #allStandings(): Standing[] {
    return Array.from({ length: 2 ** this.#finestBits }, (_, seed) => this.standingOf(seed));
  }

  standingOf(hash: number): Standing {
    const seed = lowBits(hash, this.#finestBits);
    const standing = this.#standings.get(seed) ?? this.#judge(seed);
    this.#standings.set(seed, standing);
    return standing;
  }

  #judge(seed: number): Standing {
    const bitCount = this.record ? groupBitsOf(seed, this.record.groupCount) : this.#finestBits;
    const name = formatGroup(this.poolId, lowBits(seed, bitCount));
    const copies = [...this.#bitCounts].flatMap((bits) => this.#copies.get(`${bits}/${lowBits(seed, bits)}`) ?? []);
    // An OSD makes an empty copy as soon as it hears of a group, long before it is given any of it.
    const witnesses = witnessesAmong(copies.filter(({ info }) => info.startedEpoch > 0 || info.heardOfEpoch === 0));
    const startedEpoch = witnesses[0]?.info.startedEpoch;
    if (startedEpoch === undefined) return { name, witnesses };
    if (copies.some(({ info }) => info.heardOfEpoch > startedEpoch)) {
      const doubt = `placement group ${name} went on after epoch ${startedEpoch} on OSDs that are not here`;
      return { name, witnesses, doubt, isLeftBehind: true };
    }
    return { name, witnesses, ...this.#doubtAbout(name, copies, startedEpoch) };
  }

  /** To go on without the copies that are here, a group needs one other member, and enough OSDs to take writes. */
  #doubtAbout(name: string, copies: GroupCopy[], startedEpoch: number): Partial<Standing> {
    const [{ record, cluster }, [map]] = [this, this.cluster.maps];
    if (record === undefined || map === undefined)
      return { doubt: `no OSD map describes ${this.label}, so it may have newer copies on OSDs that are not here` };
    const holders = (some: GroupCopy[]) => new Set(some.flatMap(({ place }) => place.osd ?? []));
    const members = holders(
      copies.filter(({ info }) => info.startedEpoch === startedEpoch && info.filledBelow === Infinity),
    );
    const present = holders(copies);
    const absent = [...map.osds.keys()].filter((id) => !present.has(id) && !cluster.wholeOsds.has(id));
    if (members.size >= record.size || absent.length < record.minSize) return {};
    const survivors = absent.filter((id) => map.osds.get(id));
    if (members.size > 0 && ![...members].some((id) => map.osds.get(id)) && survivors.length >= record.minSize) {
      const doubt = `placement group ${name} may have gone on without ${formatOsds([...members])}, which ${formatOsds(survivors)} outlived`;
      return { doubt, isLeftBehind: true };
    }
    return { doubt: `${this.label} may have newer data on OSDs that are not here: ${formatOsds(absent)}` };
  }
}
