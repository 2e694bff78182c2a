/** The label of an LVM physical volume, and the copies of its group's metadata that it points at. */
import { MIB } from '../../../native/memory.js';
import type { BlockDevice } from '../../device.js';
import { readBytes } from '../../io/device-io.js';
import { crc32Register } from '../../layout/crc32.js';
import { CorruptionError, hasTextAt, SECTOR_BYTES, uint64At } from '../../layout/on-disk.js';
import { corruptMetadata } from './config-text.js';

const LABEL_SECTORS = 4;
const Label = { OWN_SECTOR: 8, CRC: 16, CONTENT_OFFSET: 20, TYPE: 24, END: 32 };
const ID_BYTES = 32;
const Area = { MAGIC: 4, BYTES: 32, TEXT_OFFSET: 40, TEXT_BYTES: 48, TEXT_CRC: 56, FLAGS: 60 };
const AREA_MAGIC = ' LVM2 x[5A%r0N*>';
const AREA_IGNORED = 1;
/** One at the start, and one at the end. */
const MAX_AREAS = 2;
const MAX_TEXT_BYTES = 16 * MIB;

export interface PhysicalVolume {
  /** Without hyphens. */
  id: string;
  metadataAreaOffsets: number[];
}

const checksum = (bytes: Uint8Array) => crc32Register(bytes, 0xf597a6cf);
const corruptLabel = (flaw: string) =>
  new CorruptionError('the LVM label', flaw, 'Repair a copy of the disk with pvck');

function parseLabel(label: Buffer): PhysicalVolume {
  if (checksum(label.subarray(Label.CONTENT_OFFSET)) !== label.readUInt32LE(Label.CRC)) {
    throw corruptLabel('it fails its checksum');
  }
  const idAt = label.readUInt32LE(Label.CONTENT_OFFSET);
  if (!hasTextAt(label, Label.TYPE, 'LVM2 001') || idAt < Label.END) throw corruptLabel('its format is unknown');
  // After the id and the size come two lists of (offset, size), each ended by a zero offset.
  let at = idAt + ID_BYTES + 8;
  const nextList = () => {
    const offsets: number[] = [];
    for (; at + 16 <= label.length; at += 16) {
      const offset = uint64At(label, at);
      if (offset !== 0) offsets.push(offset);
      else return offsets;
    }
    throw corruptLabel('its list of areas never ends');
  };
  nextList();
  at += 16;
  return { id: label.toString('latin1', idAt, idAt + ID_BYTES), metadataAreaOffsets: nextList().slice(0, MAX_AREAS) };
}

/** Undefined if the device is no physical volume. */
export async function readPhysicalVolume(device: BlockDevice): Promise<PhysicalVolume | undefined> {
  if (device.sizeBytes < LABEL_SECTORS * SECTOR_BYTES) return undefined;
  const start = await readBytes(device, 0, LABEL_SECTORS * SECTOR_BYTES);
  for (let sector = 0; sector < LABEL_SECTORS; sector++) {
    const label = start.subarray(sector * SECTOR_BYTES, (sector + 1) * SECTOR_BYTES);
    if (hasTextAt(label, 0, 'LABELONE') && uint64At(label, Label.OWN_SECTOR) === sector) return parseLabel(label);
  }
  return undefined;
}

/** The committed text in a metadata area; undefined if the area is not in use. */
export async function readMetadataText(device: BlockDevice, areaOffset: number): Promise<string | undefined> {
  if (areaOffset > device.sizeBytes - SECTOR_BYTES) throw corruptMetadata('it lies outside the disk');
  const header = await readBytes(device, areaOffset, SECTOR_BYTES);
  if (!hasTextAt(header, Area.MAGIC, AREA_MAGIC) || checksum(header.subarray(Area.MAGIC)) !== header.readUInt32LE(0)) {
    throw corruptMetadata('its header fails its checksum');
  }
  const areaBytes = uint64At(header, Area.BYTES);
  const textOffset = uint64At(header, Area.TEXT_OFFSET);
  const textBytes = uint64At(header, Area.TEXT_BYTES);
  if (textOffset === 0 || header.readUInt32LE(Area.FLAGS) & AREA_IGNORED) return undefined;
  const fitsArea = textOffset < areaBytes && textBytes <= Math.min(areaBytes - SECTOR_BYTES, MAX_TEXT_BYTES);
  if (!fitsArea || areaBytes > device.sizeBytes - areaOffset)
    throw corruptMetadata('it has an impossible size or place');
  // The area is a ring that starts after its header.
  const bytesBeforeWrap = Math.min(textBytes, areaBytes - textOffset);
  const text = Buffer.concat([
    await readBytes(device, areaOffset + textOffset, bytesBeforeWrap),
    await readBytes(device, areaOffset + SECTOR_BYTES, textBytes - bytesBeforeWrap),
  ]);
  if (checksum(text) !== header.readUInt32LE(Area.TEXT_CRC)) throw corruptMetadata('it fails its checksum');
  return text.toString('latin1', 0, text.includes(0) ? text.indexOf(0) : undefined);
}
