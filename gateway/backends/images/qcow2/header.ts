/** The first cluster of a qcow2 image, as QEMU's docs/interop/qcow2.rst lays it out. All numbers are big-endian. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { MIB } from '../../../../native/memory.js';
import { type BlockDevice, MAX_DEVICE_BYTES } from '../../../device.js';
import { readBytes } from '../../../io/device-io.js';
import { CorruptionError, hasTextAt } from '../../../layout/on-disk.js';
import { REPAIR } from '../container.js';
import type { Compression } from '../disk-map.js';

const Field = {
  VERSION: 4,
  PARENT_AT: 8,
  PARENT_BYTES: 16,
  CLUSTER_BITS: 20,
  SIZE: 24,
  ENCRYPTION: 32,
  L1_COUNT: 36,
  L1_AT: 40,
  SNAPSHOT_COUNT: 60,
  SNAPSHOTS_AT: 64,
  INCOMPATIBLE: 72,
  HEADER_BYTES: 100,
  COMPRESSION: 104,
} as const;
const Incompatible = { DIRTY: 0, CORRUPT: 1, EXTERNAL_DATA: 2, COMPRESSION: 3, EXTENDED_L2: 4 } as const;
const [V2_HEADER_BYTES, V3_HEADER_BYTES] = [72, 104];
const [MIN_CLUSTER_BITS, MIN_EXTENDED_CLUSTER_BITS, MAX_CLUSTER_BITS] = [9, 14, 21];
const PARENT_FORMAT_EXTENSION = 0xe2792aca;
const MAX_PARENT_NAME_BYTES = 1023;
/** QEMU's own limit. */
const MAX_L1_BYTES = 32 * MIB;
const COMPRESSIONS: Compression[] = ['deflate', 'zstd'];

export const L1_ENTRY_BYTES = 8;
const CONVERT = 'Convert it with `qemu-img convert`';

/** The disk as it is now, or in a snapshot. */
export interface DiskState {
  sizeBytes: number;
  l1At: number;
  l1Count: number;
}

export interface Qcow2Header extends DiskState {
  version: number;
  clusterBits: number;
  hasSubclusters: boolean;
  compression: Compression;
  parent: { name: string; format: string | undefined } | undefined;
  snapshotCount: number;
  snapshotsAt: number;
}

/** Inexact beyond 2^53, where it fails every check against a size. */
export function bigEndian64At(bytes: Buffer, at: number): number {
  return Number(bytes.readBigUInt64BE(at));
}

/** How much of the disk one L2 table maps. */
export function l2SpanBytes({ clusterBits, hasSubclusters }: Qcow2Header): number {
  return 2 ** (2 * clusterBits - (hasSubclusters ? 4 : 3));
}

export function checkState({ sizeBytes, l1At, l1Count }: DiskState, { clusterBits }: Qcow2Header, label: string): void {
  if (sizeBytes >= MAX_DEVICE_BYTES) throw new BlockgateError(Errno.EFBIG, `${label} is larger than 2^53 bytes`);
  if (l1Count * L1_ENTRY_BYTES > MAX_L1_BYTES) throw new CorruptionError(label, `its L1 table has ${l1Count} entries`);
  if (l1Count > 0 && (l1At === 0 || l1At % 2 ** clusterBits !== 0))
    throw new CorruptionError(label, `its L1 table cannot lie at byte ${l1At}`);
}

function unsupported(label: string, what: string, remedy = CONVERT): BlockgateError {
  return new BlockgateError(Errno.ENOTSUP, `${label} ${what}, which Blockgate cannot read`, remedy);
}

/** Returns whether a known feature is on. Reading needs no reference counts, so it is no matter if they are dirty. */
function checkFeatures(first: Buffer, version: number, label: string): (bit: number) => boolean {
  const bits = version === 2 ? 0n : first.readBigUInt64BE(Field.INCOMPATIBLE);
  const has = (bit: number) => ((bits >> BigInt(bit)) & 1n) === 1n;
  if (first.readUInt32BE(Field.ENCRYPTION) !== 0) throw unsupported(label, "uses qcow2's own encryption");
  if (has(Incompatible.CORRUPT)) throw new CorruptionError(label, 'QEMU has marked it so', REPAIR);
  if (has(Incompatible.EXTERNAL_DATA)) throw unsupported(label, 'keeps its data in an external file');
  for (let bit = Incompatible.EXTENDED_L2 + 1; bit < 64; bit++)
    if (has(bit)) throw unsupported(label, `needs the unknown feature ${bit}`);
  return has;
}

function parentFormatIn(extensions: Buffer, label: string): string | undefined {
  for (let at = 0; at + 8 <= extensions.length && extensions.readUInt32BE(at) !== 0; ) {
    const length = extensions.readUInt32BE(at + 4);
    if (at + 8 + length > extensions.length) throw new CorruptionError(label, 'a header extension is too long');
    if (extensions.readUInt32BE(at) === PARENT_FORMAT_EXTENSION)
      return extensions.toString('utf8', at + 8, at + 8 + Math.min(length, MAX_PARENT_NAME_BYTES));
    at += 8 + Math.ceil(length / 8) * 8;
  }
  return undefined;
}

function parentIn(first: Buffer, headerBytes: number, label: string): Qcow2Header['parent'] {
  const [at, length] = [bigEndian64At(first, Field.PARENT_AT), first.readUInt32BE(Field.PARENT_BYTES)];
  if (at === 0 || length === 0) return undefined;
  const name = first.subarray(at, at + length);
  if (at < headerBytes || length > MAX_PARENT_NAME_BYTES || name.length < length || name.includes(0))
    throw new CorruptionError(label, 'the name of its parent is out of place');
  return { name: name.toString(), format: parentFormatIn(first.subarray(headerBytes, at), label) };
}

function parseHeader(first: Buffer, version: number, clusterBits: number, label: string): Qcow2Header {
  const has = checkFeatures(first, version, label);
  const headerBytes = version === 2 ? V2_HEADER_BYTES : first.readUInt32BE(Field.HEADER_BYTES);
  if (version === 3 && (headerBytes < V3_HEADER_BYTES || headerBytes > first.length))
    throw new CorruptionError(label, `its header has ${headerBytes} bytes`);
  const method = headerBytes > Field.COMPRESSION ? first.readUInt8(Field.COMPRESSION) : 0;
  const compression = COMPRESSIONS[method];
  if (compression === undefined) throw unsupported(label, `uses the unknown compression ${method}`);
  if (has(Incompatible.COMPRESSION) !== method > 0) throw new CorruptionError(label, 'it states two compressions');
  if (has(Incompatible.EXTENDED_L2) && clusterBits < MIN_EXTENDED_CLUSTER_BITS)
    throw new CorruptionError(label, 'its clusters are too small for subclusters');
  return {
    version,
    clusterBits,
    compression,
    hasSubclusters: has(Incompatible.EXTENDED_L2),
    parent: parentIn(first, headerBytes, label),
    sizeBytes: bigEndian64At(first, Field.SIZE),
    l1At: bigEndian64At(first, Field.L1_AT),
    l1Count: first.readUInt32BE(Field.L1_COUNT),
    snapshotCount: first.readUInt32BE(Field.SNAPSHOT_COUNT),
    snapshotsAt: bigEndian64At(first, Field.SNAPSHOTS_AT),
  };
}

export async function readHeader(container: BlockDevice, label: string): Promise<Qcow2Header> {
  const readFirst = (length: number) => readBytes(container, 0, Math.min(length, container.sizeBytes));
  const start = await readFirst(V3_HEADER_BYTES);
  if (!hasTextAt(start, 0, 'QFI\xfb')) {
    const remedy = '`qemu-img info` tells what it is; a raw disk needs no prefix';
    throw new BlockgateError(Errno.EINVAL, `${label} is not a qcow2 image`, remedy);
  }
  if (start.length < V3_HEADER_BYTES) throw new CorruptionError(label, 'it ends within its header');
  const [version, clusterBits] = [start.readUInt32BE(Field.VERSION), start.readUInt32BE(Field.CLUSTER_BITS)];
  if (version !== 2 && version !== 3) throw unsupported(label, `is in version ${version} of the qcow format`);
  if (clusterBits < MIN_CLUSTER_BITS || clusterBits > MAX_CLUSTER_BITS)
    throw new CorruptionError(label, `its clusters have 2^${clusterBits} bytes`);
  const header = parseHeader(await readFirst(2 ** clusterBits), version, clusterBits, label);
  checkState(header, header, label);
  if (header.l1Count * l2SpanBytes(header) < header.sizeBytes)
    throw new CorruptionError(label, 'its L1 table is too short for its size');
  return header;
}
