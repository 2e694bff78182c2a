/** How large the contents of a disk say it is, for when nothing else remembers. */
import { KIB } from '../../native/memory.js';
import { MAX_DEVICE_BYTES } from '../device.js';
import { mbrEntries } from './mbr.js';
import { hasTextAt, SECTOR_BYTES, uint64At } from './on-disk.js';

export const DECLARATION_BYTES = 68 * KIB;

const EXT_SUPERBLOCK_AT = 1024;
const EXT_64BIT_FEATURE = 0x80;
const BTRFS_SUPERBLOCK_AT = 64 * KIB;

function gptSize(start: Buffer): number | undefined {
  const sectorBytes = [SECTOR_BYTES, 4096].find((at) => hasTextAt(start, at, 'EFI PART'));
  // The backup header is in the last sector.
  return sectorBytes && (uint64At(start, sectorBytes + 32) + 1) * sectorBytes;
}

function extSize(start: Buffer): number | undefined {
  const superblock = start.subarray(EXT_SUPERBLOCK_AT);
  const blockOrder = superblock.readUInt32LE(24);
  if (!hasTextAt(superblock, 56, '\x53\xef') || blockOrder > 6) return undefined;
  const highBlocks = superblock.readUInt32LE(96) & EXT_64BIT_FEATURE ? superblock.readUInt32LE(336) : 0;
  return (highBlocks * 2 ** 32 + superblock.readUInt32LE(4)) * (KIB << blockOrder);
}

function xfsSize(start: Buffer): number | undefined {
  return hasTextAt(start, 0, 'XFSB') ? start.readUInt32BE(4) * Number(start.readBigUInt64BE(8)) : undefined;
}

function btrfsSize(start: Buffer): number | undefined {
  // Not the filesystem's size, but that of this one of its devices.
  return hasTextAt(start, BTRFS_SUPERBLOCK_AT + 64, '_BHRfS_M')
    ? uint64At(start, BTRFS_SUPERBLOCK_AT + 209)
    : undefined;
}

function lvmSize(start: Buffer): number | undefined {
  return hasTextAt(start, SECTOR_BYTES, 'LABELONE') ? uint64At(start, SECTOR_BYTES + 64) : undefined;
}

function mbrSize(start: Buffer): number {
  return Math.max(0, ...(mbrEntries(start) ?? []).map(({ firstLba, sectors }) => (firstLba + sectors) * SECTOR_BYTES));
}

const READERS = Object.entries({
  GPT: gptSize,
  ext4: extSize,
  XFS: xfsSize,
  btrfs: btrfsSize,
  LVM: lvmSize,
  MBR: mbrSize,
});

/** `start` is the first `DECLARATION_BYTES` of the disk. */
export function declaredSize(start: Buffer): { format: string; sizeBytes: number } | undefined {
  for (const [format, read] of READERS) {
    const sizeBytes = read(start);
    if (sizeBytes && sizeBytes <= MAX_DEVICE_BYTES) return { format, sizeBytes };
  }
  return undefined;
}
