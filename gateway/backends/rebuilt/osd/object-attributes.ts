/** What an OSD records beside an object's bytes: its object_info_t and its SnapSet. */
import { CephDecoder } from '../../rbd/ceph-decoder.js';

export const INFO_ATTRIBUTE = '_';
export const SNAP_SET_ATTRIBUTE = 'snapset';
const WHITEOUT_FLAG = 0x2;

/** Of a change to a placement group: the epoch that it was made in, and its number in the group. */
export interface Version {
  epoch: number;
  change: number;
}

export const decodeVersion = (decoder: CephDecoder): Version => ({ change: decoder.u64(), epoch: decoder.u32() });
export const newerFirst = (a: Version, b: Version) => b.epoch - a.epoch || b.change - a.change;
export const formatVersion = ({ epoch, change }: Version) => `${epoch}'${change}`;

/** Its version is that of its last change. */
export interface ObjectInfo extends Version {
  sizeBytes: number;
  /** A deleted head, kept for the sake of its clones. */
  isWhiteout: boolean;
  /** The snapshots that a clone serves, where they are not in the SnapSet (before Luminous). */
  snapshotIds: number[];
}

export interface SnapSet {
  /** The head serves every snapshot after this one. */
  lastSnapshotId: number;
  /** Ascending. */
  cloneIds: number[];
  snapshotIdsByClone: Map<number, number[]>;
}

export function decodeObjectInfo(bytes: Buffer, isClone: boolean, subject: string): ObjectInfo {
  const { version, body } = new CephDecoder(bytes, subject).struct();
  body.struct(); // its name
  body.struct(); // its locator
  body.text(); // its category
  const { epoch, change } = decodeVersion(body);
  body.take(12); // the change before
  body.struct(); // the last request
  const sizeBytes = body.u64();
  body.take(8); // its time
  const snapshotIds = isClone ? body.list(() => body.u64()) : [];
  const info = { epoch, change, sizeBytes, snapshotIds, isWhiteout: false };
  if (isClone || version < 13) return info;
  body.struct(); // a lock
  body.take(8 + 8 + 1); // truncation, and whether it is lost
  // The flags follow two lists of watchers, and a whiteout has none.
  if (body.u32() > 0) return info;
  body.take(12 + 1);
  return { ...info, isWhiteout: body.u32() === 0 && (body.u32() & WHITEOUT_FLAG) !== 0 };
}

export function decodeSnapSet(bytes: Buffer, subject: string): SnapSet {
  const { version, body } = new CephDecoder(bytes, subject).struct();
  const ids = () => body.list(() => body.u64());
  const lastSnapshotId = body.u64();
  body.take(1); // whether the head exists
  ids(); // the snapshots as of the last write
  const cloneIds = ids();
  body.list(() => [body.u64(), body.list(() => body.take(16))]); // what each clone shares with the next
  body.list(() => body.take(16)); // the size of each
  const snapshotIdsByClone = new Map(version >= 3 ? body.list(() => [body.u64(), ids()] as const) : []);
  return { lastSnapshotId, cloneIds, snapshotIdsByClone };
}
