/** What an OSD records about its copy of a placement group: its pg_info_t, and the entries of its log. */
import { CephDecoder } from '../../rbd/ceph-decoder.js';
import type { CopyKind } from '../stores/file-names.js';
import { decodeVersion, newerFirst, type Version } from './object-attributes.js';
import { GROUP_ID_BYTES } from './osd-map.js';
import { type Home, sortKeyOf } from './placement.js';
import { decodeUndoSteps, type UndoStep } from './undo-steps.js';

const SPECIAL_SNAPSHOTS: Record<number, CopyKind> = { [-2]: 'head', [-1]: 'snapdir' };
const DELETING_OPERATIONS = [3, 6];
const FAILED_OPERATION = 10;

export interface GroupInfo {
  /** The newest change in its log, and the newest up to which it has all objects too. */
  lastUpdate: Version;
  lastComplete: Version;
  /** Its log has the changes after this one. */
  logTail: Version;
  /** The epoch in which this copy last went into service, and the last in which it has heard of any doing so. */
  startedEpoch: number;
  heardOfEpoch: number;
  /** It has only the objects whose `sortKeyOf` is below this. Infinity, unless it is being filled or removed. */
  filledBelow: number;
  /** Heads and clones. Undefined while it is an estimate, as after a split. */
  objectCount: number | undefined;
}

export interface ObjectId {
  object: string;
  copy: CopyKind;
  home: Home;
  hash: number;
}

/** What a change has made of an object. */
export interface LogEntry extends ObjectId {
  version: Version;
  isDeletion: boolean;
  /** Only a shard's entries have them. */
  undoSteps(): UndoStep[];
}

/** An hobject_t. `isMax` stands for the end of all objects. */
export function decodeObjectId(decoder: CephDecoder): ObjectId & { isMax: boolean } {
  const { body } = decoder.struct();
  body.text(); // its locator
  const [object, snapshotId, hash, isMax] = [body.text(), body.i64(), body.u32(), body.u8() !== 0];
  const home = { namespace: body.text(), poolId: body.i64() };
  return { object, copy: SPECIAL_SNAPSHOTS[snapshotId] ?? snapshotId, home, hash, isMax };
}

function decodeObjectCount(decoder: CephDecoder): number | undefined {
  const { body } = decoder.struct();
  body.take(12 + 8 + 4 + 4 + 12 + 12 + 4 + 4 + GROUP_ID_BYTES + 4 + 12 + 8); // its state, log, origin and scrub
  const sums = body.struct().body.struct().body;
  sums.take(8); // its bytes
  const objectCount = sums.i64();
  body.take(8 + 8); // the length of its log
  body.list(() => body.u32()); // its OSDs
  body.list(() => body.u32());
  body.take(5 * 8 + 4 + 12 + 8); // times and epochs
  return body.u8() === 0 ? objectCount : undefined;
}

export function decodeGroupInfo(decoder: CephDecoder): GroupInfo {
  const { body } = decoder.struct();
  body.take(GROUP_ID_BYTES);
  const [lastUpdate, lastComplete, logTail] = [decodeVersion(body), decodeVersion(body), decodeVersion(body)];
  body.struct(); // an older form of how far it is filled
  const objectCount = decodeObjectCount(body);
  const history = body.struct().body;
  history.take(4); // when it was made
  const heardOfEpoch = history.u32();
  body.list(() => body.take(16)); // purged snapshots
  const startedEpoch = body.u32();
  body.take(8); // the version that clients see
  body.struct(); // hits
  body.take(1); // its shard
  const lastFilled = decodeObjectId(body);
  const filledBelow = lastFilled.isMax ? Infinity : sortKeyOf(lastFilled.hash);
  return { lastUpdate, lastComplete, logTail, startedEpoch, heardOfEpoch, filledBelow, objectCount };
}

/** Most writes update only a short record beside the whole one. */
export function withFastInfo(info: GroupInfo, decoder: CephDecoder): GroupInfo {
  const { body } = decoder.struct();
  const [lastUpdate, lastComplete] = [decodeVersion(body), decodeVersion(body)];
  if (newerFirst(lastUpdate, info.lastUpdate) >= 0) return info;
  body.take(8 + 12 + 8 + 7 * 8 + 8 + 8); // versions, times, the length of its log, its bytes
  return { ...info, lastUpdate, lastComplete, objectCount: info.objectCount === undefined ? undefined : body.i64() };
}

/** Undefined for one that only records a failed request. */
export function decodeLogEntry(decoder: CephDecoder): LogEntry | undefined {
  const { body } = decoder.struct();
  const operation = body.u32();
  const entry = {
    ...decodeObjectId(body),
    version: decodeVersion(body),
    undoSteps: () => decodeUndoSteps(body.rest(), 'the log of a placement group'),
  };
  return operation === FAILED_OPERATION ? undefined : { ...entry, isDeletion: DELETING_OPERATIONS.includes(operation) };
}

/** In an omap, an entry has its length before it and a checksum behind. */
export function decodeStoredLogEntry(bytes: Buffer, subject: string): LogEntry | undefined {
  return decodeLogEntry(new CephDecoder(bytes.subarray(4), subject));
}
