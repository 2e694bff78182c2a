/** The superblocks of Linux's software RAID, versions 0.90 and 1. */
import { KIB } from '../../../native/memory.js';
import { MAX_DEVICE_BYTES, type Range } from '../../device.js';
import { CorruptionError, SECTOR_BYTES, uint64At } from '../../layout/on-disk.js';

export const SUPERBLOCK_BYTES = 4 * KIB;
export const Level = { STRIPED: 0, MIRRORED: 1 };
const MAGIC = 0xa92b4efc;
const MAJOR_VERSION_AT = 4;

export interface Superblock {
  majorVersion: 0 | 1;
  /** Where in its member it lies. Version 0.90 does not record that, and is believed. */
  offset: number;
  arrayId: string;
  /** Any text. */
  arrayName: string;
  memberId: string;
  level: number;
  /** Of the zones of a RAID 0, if it is recorded. */
  layout: number | undefined;
  chunkBytes: number;
  memberCount: number;
  /** Grows with each change of the array's state that this member has seen. */
  events: number;
  /** Whether the members were known to be equal when it was written. */
  isClean: boolean;
  /** The room for data. */
  data: Range;
  /** How much of that a mirror uses. */
  usedBytes: number;
  role: number;
  /** Completes "it ...". With one, the member's data and role count for nothing. */
  defect: string | undefined;
}

const Defect = {
  FAULTY: 'is marked as faulty',
  SPARE: 'is a spare',
  REBUILDING: 'is only partly rebuilt',
  RESHAPING: 'is in the middle of a reshape',
  BAD_BLOCKS: 'has recorded bad blocks',
  FEATURES: 'uses unknown features',
};

export function corruptSuperblock(flaw: string): CorruptionError {
  return new CorruptionError('the md superblock', flaw, 'Examine a copy of the disk with mdadm');
}

/** In either byte order, since version 0.90 has that of its host. */
export function hasMagic(block: Buffer): boolean {
  return block.readUInt32LE(0) === MAGIC || block.readUInt32BE(0) === MAGIC;
}

/** The sum of the words other than its own, with the carry added back in. */
export function checksumOf(bytes: Buffer, checksumAt: number): number {
  let sum = 0;
  for (let at = 0; at < bytes.length; at += 4) {
    if (at !== checksumAt) sum += bytes.readUIntLE(at, Math.min(4, bytes.length - at));
  }
  return ((sum % 2 ** 32) + Math.floor(sum / 2 ** 32)) % 2 ** 32;
}

function verify(bytes: Buffer, checksumAt: number): void {
  if (checksumOf(bytes, checksumAt) !== bytes.readUInt32LE(checksumAt))
    throw corruptSuperblock('it fails its checksum');
}

/** In words of 32 bits. */
const Old = {
  MINOR_VERSION: 2,
  UUID: [5, 13, 14, 15],
  LEVEL: 7,
  USED_KIB: 8,
  MEMBER_COUNT: 10,
  UNIT: 11,
  STATE: 33,
  CHECKSUM: 38,
  EVENTS: 39,
  CHUNK_BYTES: 65,
  DISKS: 128,
  OWN_NUMBER: 992,
} as const;
const OldDisk = { ROLE: 3, STATE: 4, WORDS: 32, MAX_COUNT: 27 };
const OldDiskState = { FAULTY: 1, ACTIVE: 2, IN_SYNC: 4 };
const OLD_CLEAN = 1;
const OLD_STEADY_VERSION = 90;

function oldDefect(minorVersion: number, diskState: number): string | undefined {
  if (minorVersion !== OLD_STEADY_VERSION) return minorVersion === 91 ? Defect.RESHAPING : Defect.FEATURES;
  if (diskState & OldDiskState.FAULTY) return Defect.FAULTY;
  if (diskState & OldDiskState.IN_SYNC) return undefined;
  return diskState & OldDiskState.ACTIVE ? Defect.REBUILDING : Defect.SPARE;
}

function parseOld(block: Buffer, offset: number): Superblock {
  const word = (index: number) => block.readUInt32LE(index * 4);
  verify(block, Old.CHECKSUM * 4);
  const number = word(Old.OWN_NUMBER);
  if (number >= OldDisk.MAX_COUNT) throw corruptSuperblock('it has an impossible member number');
  const disk = Old.DISKS + number * OldDisk.WORDS;
  return {
    majorVersion: 0,
    offset,
    arrayId: Old.UUID.map((index) => word(index).toString(16).padStart(8, '0')).join(''),
    arrayName: String(word(Old.UNIT)),
    memberId: String(number),
    level: word(Old.LEVEL) | 0,
    layout: undefined,
    chunkBytes: word(Old.CHUNK_BYTES),
    memberCount: word(Old.MEMBER_COUNT),
    events: uint64At(block, Old.EVENTS * 4),
    isClean: (word(Old.STATE) & OLD_CLEAN) !== 0,
    data: { offset: 0, length: offset },
    usedBytes: word(Old.USED_KIB) * KIB,
    role: word(disk + OldDisk.ROLE),
    defect: oldDefect(word(Old.MINOR_VERSION), word(disk + OldDisk.STATE)),
  };
}

const Field = {
  FEATURES: 8,
  ARRAY_UUID: 16,
  NAME: 32,
  LEVEL: 72,
  LAYOUT: 76,
  USED_SECTORS: 80,
  CHUNK_SECTORS: 88,
  MEMBER_COUNT: 92,
  DATA_SECTOR: 128,
  DATA_SECTORS: 136,
  OWN_SECTOR: 144,
  OWN_NUMBER: 160,
  MEMBER_UUID: 168,
  EVENTS: 200,
  RESYNC_SECTOR: 208,
  CHECKSUM: 216,
  ROLE_COUNT: 220,
  ROLES: 256,
};
const [UUID_BYTES, NAME_BYTES] = [16, 32];
const Feature = { BITMAP: 1, REBUILDING: 2, RESHAPING: 4, BAD_BLOCKS: 8, CLUSTERED: 256, RAID0_LAYOUT: 4096 };
const HARMLESS_FEATURES = Feature.BITMAP | Feature.CLUSTERED | Feature.RAID0_LAYOUT;
const Role = { FAULTY: 0xfffe, SPARE: 0xffff };

function defectOf(features: number, role: number): string | undefined {
  if (role === Role.FAULTY) return Defect.FAULTY;
  if (role === Role.SPARE) return Defect.SPARE;
  if (features & Feature.RESHAPING) return Defect.RESHAPING;
  if (features & Feature.REBUILDING) return Defect.REBUILDING;
  if (features & Feature.BAD_BLOCKS) return Defect.BAD_BLOCKS;
  return features & ~HARMLESS_FEATURES ? Defect.FEATURES : undefined;
}

function parseVersion1(block: Buffer): Superblock {
  const bytesAt = (at: number) => uint64At(block, at) * SECTOR_BYTES;
  const roleCount = block.readUInt32LE(Field.ROLE_COUNT);
  const endAt = Field.ROLES + roleCount * 2;
  if (endAt > block.length) throw corruptSuperblock('it has an impossible size');
  verify(block.subarray(0, endAt), Field.CHECKSUM);
  const number = block.readUInt32LE(Field.OWN_NUMBER);
  const role = number < roleCount ? block.readUInt16LE(Field.ROLES + number * 2) : Role.SPARE;
  const features = block.readUInt32LE(Field.FEATURES);
  const [fullName = ''] = block.toString('latin1', Field.NAME, Field.NAME + NAME_BYTES).split('\0');
  return {
    majorVersion: 1,
    offset: bytesAt(Field.OWN_SECTOR),
    arrayId: block.toString('hex', Field.ARRAY_UUID, Field.ARRAY_UUID + UUID_BYTES),
    // It starts with the name of the host that made it.
    arrayName: fullName.slice(fullName.indexOf(':') + 1),
    memberId: block.toString('hex', Field.MEMBER_UUID, Field.MEMBER_UUID + UUID_BYTES),
    level: block.readInt32LE(Field.LEVEL),
    layout: features & Feature.RAID0_LAYOUT ? block.readUInt32LE(Field.LAYOUT) : undefined,
    chunkBytes: block.readUInt32LE(Field.CHUNK_SECTORS) * SECTOR_BYTES,
    memberCount: block.readUInt32LE(Field.MEMBER_COUNT),
    events: uint64At(block, Field.EVENTS),
    isClean: block.readBigInt64LE(Field.RESYNC_SECTOR) === -1n,
    data: { offset: bytesAt(Field.DATA_SECTOR), length: bytesAt(Field.DATA_SECTORS) },
    usedBytes: bytesAt(Field.USED_SECTORS),
    role,
    defect: defectOf(features, role),
  };
}

/** `block` was read at `offset`, and has the magic number. */
export function parseSuperblock(block: Buffer, offset: number): Superblock {
  const majorVersion = block.readUInt32LE(MAJOR_VERSION_AT);
  if (block.readUInt32LE(0) !== MAGIC) throw corruptSuperblock('it is big-endian');
  if (majorVersion > 1) throw corruptSuperblock(`its version, ${majorVersion}, is unknown`);
  const superblock = majorVersion === 0 ? parseOld(block, offset) : parseVersion1(block);
  const { data, role, memberCount, defect } = superblock;
  if (data.offset + data.length >= MAX_DEVICE_BYTES)
    throw corruptSuperblock('its data has an impossible size or place');
  if (defect === undefined && role >= memberCount) return { ...superblock, defect: Defect.SPARE };
  return superblock;
}
