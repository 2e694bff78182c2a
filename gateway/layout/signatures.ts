/** What a disk or a part of one holds, going by how it begins. */
import { KIB } from '../../native/memory.js';
import type { BlockDevice } from '../device.js';
import { readBytes } from '../io/device-io.js';
import { hasTextAt } from './on-disk.js';

type Signature = readonly [name: string, at: number, text: string];

const START_BYTES = 68 * KIB;

/** These end their first sector as an MBR does, and may have code where its entries are. */
const BOOT_SECTORS: Signature[] = [
  ['NTFS', 3, 'NTFS    '],
  ['exFAT', 3, 'EXFAT   '],
  ['BitLocker', 3, '-FVE-FS-'],
  ['FAT', 54, 'FAT'],
  ['FAT', 82, 'FAT32'],
];

const CONTENTS: Signature[] = [
  ...BOOT_SECTORS,
  ['ext4', 1080, '\x53\xef'],
  ['XFS', 0, 'XFSB'],
  ['btrfs', 65600, '_BHRfS_M'],
  ['ISO 9660', 32769, 'CD001'],
  ['UDF', 32769, 'BEA01'],
  ['SquashFS', 0, 'hsqs'],
  ['EROFS', 1024, '\xe2\xe1\xf5\xe0'],
  ['F2FS', 1024, '\x10\x20\xf5\xf2'],
  ['LUKS', 0, 'LUKS'],
  ['LVM', 512, 'LABELONE'],
  ['md', 0, '\xfc\x4e\x2b\xa9'],
  ['md', 4096, '\xfc\x4e\x2b\xa9'],
  // The mark of swap ends the first page.
  ...[4, 16, 64].map((pageKib): Signature => ['swap', pageKib * KIB - 10, 'SWAPSPACE2']),
];

const FOREIGN_LABELS: Signature[] = [
  ['BSD', 512, '\x57\x45\x56\x82'],
  ['Sun', 508, '\xda\xbe'],
  ['SGI', 0, '\x0b\xe5\xa9\x41'],
  ['AIX', 0, '\xc9\xc2\xd4\xc1'],
  ['Apple', 512, 'PM\0\0'],
];

const nameIn = (signatures: Signature[]) => (start: Buffer) =>
  signatures.find(([, at, text]) => hasTextAt(start, at, text))?.[0];

export const bootSectorName = nameIn(BOOT_SECTORS);
export const contentsName = nameIn(CONTENTS);
/** Of a kind of partition table that is not read here. */
export const foreignLabelName = nameIn(FOREIGN_LABELS);

/** As much of what begins at `offset` as any signature needs. */
export function readStart(device: BlockDevice, offset = 0, length = Infinity): Promise<Buffer> {
  return readBytes(device, offset, Math.min(START_BYTES, length, device.sizeBytes - offset));
}
