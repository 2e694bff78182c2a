/** DOS partition tables: four primary entries, and a chain of logical partitions in an extended one. */
import type { BlockDevice } from '../device.js';
import { readBytes } from '../io/device-io.js';
import { hasTextAt, type Report, reportTo, SECTOR_BYTES } from './on-disk.js';
import { corruptTable, type Partition } from './partition.js';
import { contentsName, readStart } from './signatures.js';

const BOOT_SIGNATURE = [510, '\x55\xaa'] as const;
const ENTRIES_AT = 446;
const ENTRY_BYTES = 16;
const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const RAID_TYPE = 0xfd;
const FIRST_LOGICAL_NUMBER = 5;
const MAX_CHAIN_LINKS = 256;
const LARGE_SECTOR_BYTES = 4096;

export interface MbrEntry {
  slot: number;
  hasValidFlag: boolean;
  type: number;
  firstLba: number;
  sectors: number;
}

const isExtended = ({ type }: MbrEntry) => EXTENDED_TYPES.includes(type);

function slotsOf(sector: Buffer): MbrEntry[] {
  return [0, 1, 2, 3].map((slot) => {
    const entry = sector.subarray(ENTRIES_AT + slot * ENTRY_BYTES);
    return {
      slot,
      hasValidFlag: entry[0] === 0 || entry[0] === 0x80,
      type: entry.readUInt8(4),
      firstLba: entry.readUInt32LE(8),
      sectors: entry.readUInt32LE(12),
    };
  });
}

/** The entries in use; undefined if the sector holds no table. */
export function mbrEntries(sector: Buffer): MbrEntry[] | undefined {
  if (!hasTextAt(sector, ...BOOT_SIGNATURE)) return undefined;
  const slots = slotsOf(sector);
  return slots.every(({ hasValidFlag }) => hasValidFlag) ? slots.filter(({ sectors }) => sectors > 0) : undefined;
}

/** For a sector that `mbrEntries` refuses. It is a table after all if one slot is garbage and another makes sense. */
export function salvageMbrEntries(sector: Buffer, diskBytes: number, report: Report): MbrEntry[] | undefined {
  if (!hasTextAt(sector, ...BOOT_SIGNATURE)) return undefined;
  const slots = slotsOf(sector);
  const [garbage, moreGarbage] = slots.filter(({ hasValidFlag }) => !hasValidFlag);
  const entries = slots.filter(({ hasValidFlag, sectors }) => hasValidFlag && sectors > 0);
  const makesSense = ({ firstLba, sectors }: MbrEntry) => (firstLba + sectors) * SECTOR_BYTES <= diskBytes;
  if (garbage === undefined || moreGarbage !== undefined || !entries.some(makesSense)) return undefined;
  report(`partition ${garbage.slot + 1} is left out: its entry is garbage`);
  return entries;
}

async function countRecognised(device: BlockDevice, entries: MbrEntry[], sectorBytes: number): Promise<number> {
  let count = 0;
  for (const { firstLba, sectors } of entries) {
    // What lies beyond the end, or cannot be read, speaks for neither size.
    const start = await readStart(device, firstLba * sectorBytes, sectors * sectorBytes).catch(reportTo(() => {}));
    if (start !== undefined && (hasTextAt(start, ...BOOT_SIGNATURE) || contentsName(start) !== undefined)) count++;
  }
  return count;
}

/** The table does not say what a sector is, so large ones must prove themselves by what they point at. */
async function findSectorBytes(device: BlockDevice, entries: MbrEntry[]): Promise<number> {
  const withLarge = await countRecognised(device, entries, LARGE_SECTOR_BYTES);
  const withSmall = await countRecognised(device, entries, SECTOR_BYTES);
  const fitsLarge = entries.every(
    ({ firstLba, sectors }) => (firstLba + sectors) * LARGE_SECTOR_BYTES <= device.sizeBytes,
  );
  // To take the disk for one that was cut short needs more than a majority.
  return withLarge > withSmall && (fitsLarge || withSmall === 0) ? LARGE_SECTOR_BYTES : SECTOR_BYTES;
}

/** Adds to `logical`, placed from the start of the disk, the partitions up to where the chain ends or breaks. */
async function followChain(
  device: BlockDevice,
  extended: MbrEntry,
  sectorBytes: number,
  logical: MbrEntry[],
): Promise<void> {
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
}

export async function readMbr(device: BlockDevice, entries: MbrEntry[], report: Report): Promise<Partition[]> {
  const sectorBytes = await findSectorBytes(device, entries);
  const place = ({ type, firstLba, sectors }: MbrEntry, number: number): Partition => ({
    number,
    offset: firstLba * sectorBytes,
    length: sectors * sectorBytes,
    ...(type === RAID_TYPE && { hasRaidType: true }),
  });
  const logical: MbrEntry[] = [];
  for (const extended of entries.filter(isExtended))
    await followChain(device, extended, sectorBytes, logical).catch(reportTo(report));
  return [
    ...entries.filter((entry) => !isExtended(entry)).map((entry) => place(entry, entry.slot + 1)),
    ...logical.map((entry, index) => place(entry, FIRST_LOGICAL_NUMBER + index)),
  ];
}
