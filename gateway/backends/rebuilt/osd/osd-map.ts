/** What recovery needs of the cluster's map, of which every OSD and every export keeps a copy. */
import { CorruptionError } from '../../../layout/on-disk.js';
import type { CephDecoder } from '../../rbd/ceph-decoder.js';
import type { ProfileSettings } from '../erasure/profile.js';

const ERASURE_POOL = 3;
const JENKINS_HASH = 2;
const EC_OPTIMIZATIONS_FLAG = 1 << 19;
const OsdState = { EXISTS: 1, UP: 2 } as const;
export const GROUP_ID_BYTES = 17;
const LEGACY_ADDRESS_BYTES = 136;
const Marker = { LEGACY_ADDRESS: 0, ADDRESS: 1, ADDRESSES: 2 } as const;

export interface PoolRecord {
  name: string;
  groupCount: number;
  /** The OSDs of each group, and how few of them still take writes. */
  size: number;
  minSize: number;
  erasure?: { settings: ProfileSettings; stripeBytes: number } | undefined;
  /** What it has that keeps its objects from being read without a cluster. */
  obstacle?: string | undefined;
}

export interface OsdMap {
  clusterId: string;
  epoch: number;
  pools: Map<number, PoolRecord>;
  /** Every OSD of the cluster, and whether it was up. */
  osds: Map<number, boolean>;
}

const settingsIn = (decoder: CephDecoder) => new Map(decoder.list(() => [decoder.text(), decoder.text()] as const));

function decodePool(decoder: CephDecoder, subject: string) {
  const { body } = decoder.struct();
  const [type, size, , hashKind, groupCount] = [body.u8(), body.u8(), body.u8(), body.u8(), body.u32()];
  if (groupCount === 0) throw new CorruptionError(subject, 'a pool has no placement groups');
  body.take(4 + 8 + 4 + 8 + 4); // more counts, its last change, its last snapshot
  body.list(() => [body.u64(), body.struct()]); // its snapshots
  body.list(() => body.take(16)); // removed ones
  body.take(8); // its owner
  const flags = body.take(8 + 4).readUInt32LE();
  const minSize = body.u8();
  body.take(16); // quotas
  body.list(() => body.u64()); // its tiers
  body.take(8 + 1); // whose tier it is, and how
  const hasCacheTier = Math.max(body.i64(), body.i64()) >= 0;
  settingsIn(body);
  body.struct(); // how hits are counted
  body.take(4 + 4);
  const stripeBytes = body.u32();
  body.take(8 + 8 + 4 * 4); // the limits of a cache
  const obstacles = [
    hasCacheTier && 'a cache tier, which may hold newer data',
    hashKind !== JENKINS_HASH && 'a hash other than rjenkins',
    (flags & EC_OPTIMIZATIONS_FLAG) !== 0 && 'allow_ec_optimizations, under which shards differ in length and version',
  ];
  const record = { groupCount, size, minSize, obstacle: obstacles.find(Boolean) || undefined };
  return { record, isCoded: type === ERASURE_POOL, stripeBytes, profileName: body.text() };
}

function skipAddress(decoder: CephDecoder, marker: number): void {
  if (marker === Marker.LEGACY_ADDRESS) decoder.take(LEGACY_ADDRESS_BYTES - 1);
  else decoder.struct();
}

function skipAddresses(decoder: CephDecoder): void {
  const marker = decoder.u8();
  if (marker === Marker.ADDRESSES) decoder.list(() => skipAddress(decoder, decoder.u8()));
  else skipAddress(decoder, marker);
}

export function decodeOsdMap(decoder: CephDecoder, subject: string): OsdMap {
  const { version, body } = decoder.struct().body.struct();
  const clusterId = body
    .take(16)
    .toString('hex')
    .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
  const epoch = body.u32();
  body.take(8 + 8); // two times
  const pools = body.list(() => [body.i64(), decodePool(body, subject)] as const);
  const names = new Map(body.list(() => [body.i64(), body.text()] as const));
  body.take(4 + 4 + 4); // the last pool, flags, the last OSD
  const states = body.list(() => (version >= 5 ? body.u32() : body.u8()));
  body.list(() => body.u32()); // weights
  body.list(() => skipAddresses(body));
  body.list(() => [body.take(GROUP_ID_BYTES), body.list(() => body.u32())]); // temporary members
  body.list(() => body.take(GROUP_ID_BYTES + 4)); // temporary primaries
  body.list(() => body.u32()); // affinities
  body.take(body.u32()); // the CRUSH map
  const profiles = new Map(body.list(() => [body.text(), settingsIn(body)] as const));
  const records = pools.map(([id, { record, isCoded, stripeBytes, profileName }]): [number, PoolRecord] => {
    const erasure = isCoded ? { settings: profiles.get(profileName) ?? new Map(), stripeBytes } : undefined;
    return [id, { ...record, name: names.get(id) ?? String(id), erasure }];
  });
  const osds = states.flatMap((state, id) =>
    state & OsdState.EXISTS ? [[id, (state & OsdState.UP) !== 0] as const] : [],
  );
  return { clusterId, epoch, pools: new Map(records), osds: new Map(osds) };
}

/** The number of the OSD whose superblock this is. */
export function decodeOsdNumber(decoder: CephDecoder): number {
  const { body } = decoder.struct();
  body.take(16); // the cluster
  return body.u32();
}
