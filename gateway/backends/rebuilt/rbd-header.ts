/** The headers of RBD images, in both formats. */

import { BlockgateError, Errno } from '../../../native/errors.js';
import { stringIn } from '../../../native/ffi.js';
import { MAX_DEVICE_BYTES } from '../../device.js';
import { CorruptionError, hasTextAt } from '../../layout/on-disk.js';
import type { Striping } from '../../layout/striping.js';
import { CephDecoder } from '../rbd/ceph-decoder.js';
import { isFormat1Prefix, parseFormat2Prefix } from '../rbd/object-names.js';
import { MAX_OBJECT_BYTES } from './stores/object-store.js';

export const MIN_OBJECT_BYTES = 2 ** 12;
const FORMAT_1_BANNER = '<<< Rados Block Device Image >>>\n';
const STRIPING_FEATURE = 0x2;
const OBJECT_MAP_FEATURE = 0x8;
const OBJECT_MAP_INVALID_FLAG = 0x1;
const DATA_POOL_FEATURE = 0x80;
const SNAPSHOT_KEY = 'snapshot_';
const NO_POOL = -1;
const TRASH_NAMESPACE = 2;

export interface ParentLink {
  poolId: number;
  /** Undefined in old headers, where it is the child's. */
  namespace: string | undefined;
  imageId: string;
  snapshotId: number;
}

/** What differs between the head and each snapshot. */
export interface ImageState {
  sizeBytes: number;
  /** Below `overlapBytes`, a missing object is read from the parent. */
  parent?: { link: ParentLink; overlapBytes: number } | undefined;
  /** Set if it should have an object map, and that is not known to be wrong. */
  hasObjectMap?: true;
}

export interface RbdSnapshot extends ImageState {
  id: number;
  name: string;
  /** Set once it is deleted and no clone needs it. Its data then goes before its record does. */
  isDoomed?: true;
}

export interface RbdHeader extends ImageState {
  prefix: string;
  striping: Striping;
  dataPoolId?: number | undefined;
  snapshots: RbdSnapshot[];
  /** Why snapshots are missing from the list. */
  snapshotFlaws: string[];
}

/** What makes a striping impossible, if anything. */
export function stripingFlaw({ objectBytes, stripeUnitBytes, stripeCount }: Striping): string | undefined {
  if (!Number.isInteger(Math.log2(objectBytes)) || objectBytes < MIN_OBJECT_BYTES || objectBytes > MAX_OBJECT_BYTES) {
    return `an object size of ${objectBytes} is no power of two from 4K to 32M`;
  }
  if (objectBytes % stripeUnitBytes !== 0) {
    return `a stripe unit of ${stripeUnitBytes} does not divide the object size of ${objectBytes}`;
  }
  if (stripeCount < 1 || stripeCount * objectBytes > MAX_DEVICE_BYTES)
    return `a stripe count of ${stripeCount} is impossible`;
  return undefined;
}

function checked(header: RbdHeader, subject: string): RbdHeader {
  const isTooLarge = [header, ...header.snapshots].some(({ sizeBytes }) => sizeBytes > MAX_DEVICE_BYTES);
  const flaw = isTooLarge ? 'its size is beyond 2^53 bytes' : stripingFlaw(header.striping);
  if (flaw !== undefined) throw new CorruptionError(subject, flaw);
  return header;
}

export const unstriped = (objectBytes: number): Striping => ({
  objectBytes,
  stripeUnitBytes: objectBytes,
  stripeCount: 1,
});

/** The prefix that a format 1 header names; undefined if the bytes are no such header. */
export function format1PrefixIn(bytes: Buffer): string | undefined {
  return hasTextAt(bytes, 0, FORMAT_1_BANNER) ? stringIn(bytes.subarray(40, 64)) : undefined;
}

export function decodeFormat1Header(bytes: Buffer, subject: string): RbdHeader {
  const prefix = format1PrefixIn(bytes) ?? '';
  if (!isFormat1Prefix(prefix)) throw new CorruptionError(subject, 'it names no object prefix');
  const decoder = new CephDecoder(bytes.subarray(76), subject);
  const striping = unstriped(2 ** decoder.take(4).readUInt8());
  const sizeBytes = decoder.u64();
  decoder.take(8); // the newest snapshot id
  const count = decoder.take(8).readUInt32LE();
  const namesBytes = decoder.u64();
  const records = new CephDecoder(decoder.take(count * 16), subject);
  const names = decoder.take(namesBytes).toString().split('\0');
  if (names.length <= count) throw new CorruptionError(subject, 'some of its snapshots have no name');
  const snapshots = names.slice(0, count).map((name) => ({ id: records.u64(), name, sizeBytes: records.u64() }));
  return checked({ prefix, striping, sizeBytes, snapshots, snapshotFlaws: [] }, subject);
}

function decodeParent(decoder: CephDecoder, subject: string) {
  const { version, body } = decoder.struct();
  const poolId = body.i64();
  const link = {
    poolId,
    namespace: version >= 2 ? body.text() : undefined,
    imageId: body.text(),
    snapshotId: body.u64(),
  };
  const overlapBytes = version >= 2 ? body.optional(() => body.u64()) : body.u64();
  if (poolId === NO_POOL) return undefined;
  const hasValidIds = poolId >= 0 && Number.isSafeInteger(poolId) && Number.isSafeInteger(link.snapshotId);
  if (!hasValidIds || !/^[\w-]{1,64}$/.test(link.imageId))
    throw new CorruptionError(subject, 'it names an impossible parent');
  return { link, overlapBytes };
}

function parentOf(link: ParentLink | undefined, overlapBytes: number | undefined): ImageState['parent'] {
  return link && overlapBytes ? { link, overlapBytes } : undefined;
}

function objectMapOf(features: number, flags: number): Pick<ImageState, 'hasObjectMap'> {
  return features & OBJECT_MAP_FEATURE && !(flags & OBJECT_MAP_INVALID_FLAG) ? { hasObjectMap: true } : {};
}

function decodeSnapshot(
  bytes: Buffer,
  headLink: ParentLink | undefined,
  features: number,
  subject: string,
): RbdSnapshot {
  const { version, oldestReader, body } = new CephDecoder(bytes, subject).struct();
  const snapshot = { id: body.u64(), name: body.text(), sizeBytes: body.u64() };
  if (!Number.isSafeInteger(snapshot.id)) throw new CorruptionError(subject, 'its id is impossible');
  if (oldestReader < 8) {
    body.take(8); // the features
    const own = version >= 2 ? decodeParent(body, subject) : undefined;
    const flags = version >= 4 ? body.take(1 + 8).readUInt8(1) : 0;
    return { ...snapshot, ...objectMapOf(features, flags), parent: parentOf(own?.link, own?.overlapBytes) };
  }
  body.take(1); // its protection
  const objectMap = objectMapOf(features, body.take(8).readUInt8());
  const isTrashed = body.struct().body.u32() === TRASH_NAMESPACE;
  body.take(8); // its time
  const isDoomed = body.u32() === 0 && isTrashed;
  const overlapBytes = body.optional(() => body.u64());
  if (overlapBytes && headLink === undefined)
    throw new CorruptionError(subject, 'it overlaps a parent that is not named');
  return { ...snapshot, ...objectMap, ...(isDoomed && { isDoomed }), parent: parentOf(headLink, overlapBytes) };
}

export function decodeFormat2Header(omap: ReadonlyMap<string, Buffer>, subject: string): RbdHeader {
  if (omap.has('migration')) {
    const remedy = 'Finish with `rbd migration commit` or `rbd migration abort`, or read it as an rbd: source';
    throw new BlockgateError(
      Errno.ENOTSUP,
      `${subject} belongs to a migrating image, whose data is in two places`,
      remedy,
    );
  }
  const field = (key: string) => {
    const value = omap.get(key);
    if (value === undefined) throw new CorruptionError(subject, `it has no ${key}`);
    return new CephDecoder(value, `${key} in ${subject}`);
  };
  const prefix = field('object_prefix').text();
  if (parseFormat2Prefix(prefix) === undefined) throw new CorruptionError(subject, 'it names no object prefix');
  const features = field('features').u32();
  const objectBytes = 2 ** field('order').u8();
  const striping =
    features & STRIPING_FEATURE
      ? { objectBytes, stripeUnitBytes: field('stripe_unit').u64(), stripeCount: field('stripe_count').u64() }
      : unstriped(objectBytes);
  const dataPoolId = features & DATA_POOL_FEATURE ? field('data_pool_id').i64() : undefined;
  const own = omap.has('parent') ? decodeParent(field('parent'), subject) : undefined;
  const snapshots: RbdSnapshot[] = [];
  const snapshotFlaws: string[] = [];
  for (const [key, value] of omap) {
    try {
      if (key.startsWith(SNAPSHOT_KEY))
        snapshots.push(decodeSnapshot(value, own?.link, features, `${key} in ${subject}`));
    } catch (error) {
      if (!(error instanceof CorruptionError)) throw error;
      snapshotFlaws.push(error.message);
    }
  }
  const parent = parentOf(own?.link, own?.overlapBytes);
  const sizeBytes = field('size').u64();
  const objectMap = objectMapOf(features, omap.has('flags') ? field('flags').u8() : 0);
  return checked({ prefix, striping, sizeBytes, dataPoolId, ...objectMap, parent, snapshots, snapshotFlaws }, subject);
}
