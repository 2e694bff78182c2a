/** DOS partition tables: four primary entries, and a chain of logical partitions in an extended one. */
import { KIB } from '../../native/memory.js';
import type { BlockDevice } from '../device.js';
import { readBytes } from '../io/device-io.js';
import { hasTextAt, SECTOR_BYTES } from './on-disk.js';
import { checkPlacement, corruptTable, type Partition } from './partition.js';

const BOOT_SIGNATURE = [510, '\x55\xaa'] as const;
const ENTRIES_AT = 446;
const ENTRY_BYTES = 16;
const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const FIRST_LOGICAL_NUMBER = 5;
const MAX_CHAIN_LINKS = 256;
const LARGE_SECTOR_BYTES = 4096;

/** How things that fill a partition begin: FAT, NTFS or a link of the chain; ext4, XFS, btrfs, LUKS, LVM, swap. */
const CONTENT_SIGNATURES = [
  BOOT_SIGNATURE,
  [1080, '\x53\xef'],
  [0, 'XFSB'],
  [65600, '_BHRfS_M'],
  [0, 'LUKS'],
  [512, 'LABELONE'],
  [4086, 'SWAPSPACE2'],
] as const;
const CONTENT_PROBE_BYTES = 68 * KIB;

export interface MbrEntry {
  slot: number;
  type: number;
  firstLba: number;
  sectors: number;
}

const isExtended = ({ type }: MbrEntry) => EXTENDED_TYPES.includes(type);

/** The entries in use; undefined if the sector holds no table. */
export function mbrEntries(sector: Buffer): MbrEntry[] | undefined {
  if (!hasTextAt(sector, ...BOOT_SIGNATURE)) return undefined;
  const entries = [0, 1, 2, 3].map((slot) => sector.subarray(ENTRIES_AT + slot * ENTRY_BYTES));
  if (entries.some((entry) => entry[0] !== 0 && entry[0] !== 0x80)) return undefined;
  return entries
    .map((entry, slot) => ({
      slot,
      type: entry.readUInt8(4),
      firstLba: entry.readUInt32LE(8),
      sectors: entry.readUInt32LE(12),
    }))
    .filter(({ sectors }) => sectors > 0);
}

async function countRecognised(device: BlockDevice, entries: MbrEntry[], sectorBytes: number): Promise<number> {
  let count = 0;
  for (const { firstLba, sectors } of entries) {
    const start = await readBytes(device, firstLba * sectorBytes, Math.min(sectors * sectorBytes, CONTENT_PROBE_BYTES));
    if (CONTENT_SIGNATURES.some(([at, text]) => hasTextAt(start, at, text))) count++;
  }
  return count;
}

/** The table does not say what a sector is, so large ones must prove themselves by what they point at. */
async function findSectorBytes(device: BlockDevice, entries: MbrEntry[]): Promise<number> {
  const fitsLarge = entries.every(
    ({ firstLba, sectors }) => (firstLba + sectors) * LARGE_SECTOR_BYTES <= device.sizeBytes,
  );
  if (!fitsLarge) return SECTOR_BYTES;
  const withLarge = await countRecognised(device, entries, LARGE_SECTOR_BYTES);
  return withLarge > (await countRecognised(device, entries, SECTOR_BYTES)) ? LARGE_SECTOR_BYTES : SECTOR_BYTES;
}

/** The logical partitions, placed from the start of the disk. */
async function followChain(device: BlockDevice, extended: MbrEntry, sectorBytes: number): Promise<MbrEntry[]> {
  const logical: MbrEntry[] = [];
  const visited = new Set<number>();
  for (let linkLba: number | undefined = extended.firstLba; linkLba !== undefined; ) {
    if (visited.has(linkLba) || visited.size === MAX_CHAIN_LINKS)
      throw corruptTable('the logical partitions never end');
    visited.add(linkLba);
    if ((linkLba + 1) * sectorBytes > device.sizeBytes) throw corruptTable('the logical partitions leave the disk');
    const entries = mbrEntries(await readBytes(device, linkLba * sectorBytes, SECTOR_BYTES));
    // Some tools leave the first link of an empty extended partition unwritten.
    if (entries === undefined && visited.size === 1) break;
    if (entries === undefined) throw corruptTable(`the logical partitions break off at sector ${linkLba}`);
    for (const entry of entries) if (!isExtended(entry)) logical.push({ ...entry, firstLba: linkLba + entry.firstLba });
    const next = entries.find(isExtended);
    linkLba = next && extended.firstLba + next.firstLba;
  }
  return logical;
}

export async function readMbr(device: BlockDevice, entries: MbrEntry[]): Promise<Partition[]> {
  const sectorBytes = await findSectorBytes(device, entries);
  const place = ({ firstLba, sectors }: MbrEntry, number: number) => ({
    number,
    offset: firstLba * sectorBytes,
    length: sectors * sectorBytes,
  });
  const logical: MbrEntry[] = [];
  for (const extended of entries.filter(isExtended))
    logical.push(...(await followChain(device, extended, sectorBytes)));
  const partitions = [
    ...entries.filter((entry) => !isExtended(entry)).map((entry) => place(entry, entry.slot + 1)),
    ...logical.map((entry, index) => place(entry, FIRST_LOGICAL_NUMBER + index)),
  ];
  checkPlacement(device, partitions);
  return partitions;
}
