/** GUID partition tables, as the UEFI specification lays them out. */
import { MIB } from '../../native/memory.js';
import type { BlockDevice } from '../device.js';
import { readBytes } from '../io/device-io.js';
import { crc32 } from './crc32.js';
import { CorruptionError, hasTextAt, type Report, reportTo, SECTOR_BYTES, uint64At } from './on-disk.js';
import { corruptTable, type Partition } from './partition.js';
import { contentsName, readStart } from './signatures.js';

const SECTOR_SIZES = [SECTOR_BYTES, 4096];
const Header = { BYTES: 12, CRC: 16, OWN_LBA: 24, ARRAY_LBA: 72, COUNT: 80, ENTRY_BYTES: 84, ARRAY_CRC: 88, END: 92 };
const Entry = { TYPE_BYTES: 16, FIRST_LBA: 32, LAST_LBA: 40, END: 128 };
const MAX_ARRAY_BYTES = MIB;
/** A19D880F-05FC-4D3B-A006-743F0F84911E, as it is stored. */
const RAID_TYPE = Buffer.from('0f889da1fc053b4da006743f0f84911e', 'hex');

function checkHeader(header: Buffer, lba: number): void {
  const headerBytes = header.readUInt32LE(Header.BYTES);
  const summed = Buffer.from(header).fill(0, Header.CRC, Header.CRC + 4);
  const hasValidSize = headerBytes >= Header.END && headerBytes <= header.length;
  if (!hasValidSize || crc32(summed.subarray(0, headerBytes)) !== header.readUInt32LE(Header.CRC)) {
    throw corruptTable('the GPT header fails its checksum');
  }
  if (uint64At(header, Header.OWN_LBA) !== lba) throw corruptTable('the GPT header is not where it says it is');
}

/** Undefined if no header lies at `lba`. */
async function readTable(device: BlockDevice, sectorBytes: number, lba: number): Promise<Partition[] | undefined> {
  if (lba < 1 || (lba + 1) * sectorBytes > device.sizeBytes) return undefined;
  const header = await readBytes(device, lba * sectorBytes, sectorBytes);
  if (!hasTextAt(header, 0, 'EFI PART')) return undefined;
  checkHeader(header, lba);
  const entryBytes = header.readUInt32LE(Header.ENTRY_BYTES);
  const arrayBytes = entryBytes * header.readUInt32LE(Header.COUNT);
  const arrayOffset = uint64At(header, Header.ARRAY_LBA) * sectorBytes;
  if (entryBytes < Entry.END || arrayBytes > Math.min(MAX_ARRAY_BYTES, device.sizeBytes - arrayOffset)) {
    throw corruptTable('the GPT entries have an impossible size or place');
  }
  const array = await readBytes(device, arrayOffset, arrayBytes);
  if (crc32(array) !== header.readUInt32LE(Header.ARRAY_CRC)) throw corruptTable('the GPT entries fail their checksum');
  const partitions: Partition[] = [];
  for (let at = 0; at < arrayBytes; at += entryBytes) {
    const type = array.subarray(at, at + Entry.TYPE_BYTES);
    if (type.every((byte) => byte === 0)) continue;
    const firstLba = uint64At(array, at + Entry.FIRST_LBA);
    const sectors = uint64At(array, at + Entry.LAST_LBA) - firstLba + 1;
    partitions.push({
      number: at / entryBytes + 1,
      offset: firstLba * sectorBytes,
      length: sectors * sectorBytes,
      ...(type.equals(RAID_TYPE) && { hasRaidType: true }),
    });
  }
  return partitions;
}

/** The primary table; undefined if there is none. */
async function readPrimary(device: BlockDevice): Promise<Partition[] | undefined> {
  for (const sectorBytes of SECTOR_SIZES) {
    const partitions = await readTable(device, sectorBytes, 1);
    if (partitions !== undefined) return partitions;
  }
  return undefined;
}

function keepCorruption(error: unknown): CorruptionError {
  if (error instanceof CorruptionError) return error;
  throw error;
}

/** Undefined if no sound one can be read. On a disk that has grown, it is still at `formerLastLba`. */
async function readBackup(device: BlockDevice, formerLastLba = 0): Promise<Partition[] | undefined> {
  for (const sectorBytes of SECTOR_SIZES) {
    for (const lba of [Math.floor(device.sizeBytes / sectorBytes) - 1, formerLastLba]) {
      const backup = await readTable(device, sectorBytes, lba).catch(reportTo(() => {}));
      if (backup !== undefined) return backup;
    }
  }
  return undefined;
}

/** The table that a protective MBR announces, from the backup if need be. */
export async function readGpt(device: BlockDevice, lastProtectedLba: number, report: Report): Promise<Partition[]> {
  const primary = (await readPrimary(device).catch(keepCorruption)) ?? corruptTable('the GPT header is missing');
  if (Array.isArray(primary)) return primary;
  const backup = await readBackup(device, lastProtectedLba);
  if (backup === undefined) throw primary;
  report(`${primary.flaw}, so the backup table is used`);
  return backup;
}

/** The table of a disk that has no MBR; empty if there is none. */
export async function readUnannouncedGpt(device: BlockDevice, report: Report): Promise<Partition[]> {
  const primary = await readPrimary(device).catch(keepCorruption);
  if (Array.isArray(primary)) return primary;
  // Whatever was later made on the whole disk may have left the backup in place.
  if (contentsName(await readStart(device)) !== undefined) return [];
  const backup = await readBackup(device);
  if (backup !== undefined) report('the GPT at the start is wiped or corrupt, so the backup table is used');
  else if (primary !== undefined) throw primary;
  return backup ?? [];
}
