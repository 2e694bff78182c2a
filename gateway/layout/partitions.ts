import type { BlockDevice } from '../device.js';
import { readBytes } from '../io/device-io.js';
import { readGpt, readPrimaryGpt } from './gpt.js';
import { mbrEntries, readMbr } from './mbr.js';
import { CorruptionError, hasTextAt, SECTOR_BYTES } from './on-disk.js';
import type { Partition } from './partition.js';

export type { Partition } from './partition.js';

const PROTECTIVE_TYPE = 0xee;
/** These filesystems end their first sector as an MBR does, and may have code where its entries are. */
const BOOT_SECTOR_SIGNATURES = [
  [3, 'NTFS    '],
  [3, 'EXFAT   '],
  [3, '-FVE-FS-'],
  [54, 'FAT'],
  [82, 'FAT32'],
] as const;

/** The partitions of an MBR or GPT disk; none if it has no table. Throws if the table is corrupt. */
export async function readPartitions(device: BlockDevice): Promise<Partition[]> {
  if (device.sizeBytes < SECTOR_BYTES) return [];
  const sector = await readBytes(device, 0, SECTOR_BYTES);
  const entries = mbrEntries(sector);
  // Without a protective MBR, a backup GPT is more likely a leftover than the truth.
  if (entries === undefined) return (await readPrimaryGpt(device)) ?? [];
  const protective = entries.find(({ type }) => type === PROTECTIVE_TYPE);
  if (protective !== undefined) return readGpt(device, protective.sectors);
  if (!BOOT_SECTOR_SIGNATURES.some(([at, text]) => hasTextAt(sector, at, text))) return readMbr(device, entries);

  // Partitioning can leave an old filesystem's signature in place, so a flawless table still counts.
  if (entries.some(({ firstLba }) => firstLba === 0)) return [];
  return readMbr(device, entries).catch((error) => (error instanceof CorruptionError ? [] : Promise.reject(error)));
}
