/** GUID partition tables, as the UEFI specification lays them out. */
import { MIB } from '../../native/memory.js';
import type { BlockDevice } from '../device.js';
import { readBytes } from '../io/device-io.js';
import { log } from '../log.js';
import { crc32 } from './crc32.js';
import { CorruptionError, hasTextAt, SECTOR_BYTES, uint64At } from './on-disk.js';
import { checkPlacement, corruptTable, type Partition } from './partition.js';

const SECTOR_SIZES = [SECTOR_BYTES, 4096];
const Header = { BYTES: 12, CRC: 16, OWN_LBA: 24, ARRAY_LBA: 72, COUNT: 80, ENTRY_BYTES: 84, ARRAY_CRC: 88, END: 92 };
const Entry = { TYPE_BYTES: 16, FIRST_LBA: 32, LAST_LBA: 40, END: 128 };
const MAX_ARRAY_BYTES = MIB;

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
    if (array.subarray(at, at + Entry.TYPE_BYTES).every((byte) => byte === 0)) continue;
    const firstLba = uint64At(array, at + Entry.FIRST_LBA);
    const sectors = uint64At(array, at + Entry.LAST_LBA) - firstLba + 1;
    partitions.push({ number: at / entryBytes + 1, offset: firstLba * sectorBytes, length: sectors * sectorBytes });
  }
  checkPlacement(device, partitions);
  return partitions;
}

/** The primary table; undefined if there is none. */
export async function readPrimaryGpt(device: BlockDevice): Promise<Partition[] | undefined> {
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

/**
 * The table that a protective MBR announces, from the backup if need be. On a disk that has grown, the
 * backup is still at `lastProtectedLba`.
 */
export async function readGpt(device: BlockDevice, lastProtectedLba: number): Promise<Partition[]> {
  const primary = (await readPrimaryGpt(device).catch(keepCorruption)) ?? corruptTable('the GPT header is missing');
  if (Array.isArray(primary)) return primary;
  for (const sectorBytes of SECTOR_SIZES) {
    for (const lba of [Math.floor(device.sizeBytes / sectorBytes) - 1, lastProtectedLba]) {
      const backup = await readTable(device, sectorBytes, lba).catch(keepCorruption);
      if (!Array.isArray(backup)) continue;
      log.warn(`${primary.flaw}, so the backup table is used`);
      return backup;
    }
  }
  throw primary;
}
