import type { BlockDevice } from '../device.js';
import { readBytes } from '../io/device-io.js';
import { log } from '../log.js';
import { readGpt, readUnannouncedGpt } from './gpt.js';
import { mbrEntries, readMbr, salvageMbrEntries } from './mbr.js';
import { type Report, SECTOR_BYTES } from './on-disk.js';
import { checkPlacement, type Partition } from './partition.js';
import { bootSectorName } from './signatures.js';

export type { Partition } from './partition.js';

const PROTECTIVE_TYPE = 0xee;

async function readEntries(device: BlockDevice, sector: Buffer, report: Report): Promise<Partition[]> {
  const entries = mbrEntries(sector) ?? salvageMbrEntries(sector, device.sizeBytes, report);
  if (entries === undefined) return readUnannouncedGpt(device, report);
  const protective = entries.find(({ type }) => type === PROTECTIVE_TYPE);
  return protective === undefined ? readMbr(device, entries, report) : readGpt(device, protective.sectors, report);
}

/**
 * The partitions of an MBR or GPT disk; none if it has no table. A bad entry is reported, and costs no other.
 * Throws if a GPT has no sound copy.
 */
export async function readPartitions(device: BlockDevice, report: Report = log.warn): Promise<Partition[]> {
  if (device.sizeBytes < SECTOR_BYTES) return [];
  const sector = await readBytes(device, 0, SECTOR_BYTES);
  const read = async (onFlaw: Report) => checkPlacement(device, await readEntries(device, sector, onFlaw), onFlaw);
  const isProtected = mbrEntries(sector)?.some(({ type }) => type === PROTECTIVE_TYPE);
  if (isProtected || bootSectorName(sector) === undefined) return read(report);

  // Partitioning can leave an old filesystem's signature in place, so a flawless table still counts.
  let isFlawless = true;
  const partitions = await read(() => {
    isFlawless = false;
  });
  return isFlawless && partitions.every(({ offset }) => offset > 0) ? partitions : [];
}
