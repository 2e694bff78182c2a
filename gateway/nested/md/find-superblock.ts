/** Whether a device is a member of an array. With its superblock at the end, a member begins just as its array does. */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { alignDown, KIB } from '../../../native/memory.js';
import type { BlockDevice } from '../../device.js';
import { readBytes } from '../../io/device-io.js';
import { DECLARATION_BYTES, declaredSize } from '../../layout/declared-size.js';
import { CorruptionError, hasTextAt, type Report, reportTo } from '../../layout/on-disk.js';
import { readPartitions } from '../../layout/partitions.js';
import { readStart } from '../../layout/signatures.js';
import { hasMagic, Level, parseSuperblock, SUPERBLOCK_BYTES, type Superblock } from './superblock.js';

interface Location {
  majorVersion: number;
  offsetIn(sizeBytes: number): number;
}

/** Of the versions 1.1, 1.2, 1.0 and 0.90. */
const LOCATIONS: Location[] = [
  { majorVersion: 1, offsetIn: () => 0 },
  { majorVersion: 1, offsetIn: () => 4 * KIB },
  { majorVersion: 1, offsetIn: (sizeBytes) => alignDown(sizeBytes - 8 * KIB, 4 * KIB) },
  { majorVersion: 0, offsetIn: (sizeBytes) => alignDown(sizeBytes, 64 * KIB) - 64 * KIB },
];

/** The other formats that mdadm knows. They count back from the end, in sectors of either size. */
const FIRMWARE_FORMATS = [
  { name: 'Intel Matrix (IMSM)', sectorsFromEnd: 2, text: 'Intel Raid ISM Cfg Sig. ' },
  { name: 'DDF', sectorsFromEnd: 1, text: '\xde\x11\xde\x11' },
];
const FIRMWARE_TAIL_BYTES = 8 * KIB;

const unusable = (cause: string) => new BlockgateError(Errno.ENOTSUP, cause, 'Assemble a copy of the array with mdadm');

function refuseFirmwareFormats(tail: Buffer): void {
  for (const { name, sectorsFromEnd, text } of FIRMWARE_FORMATS) {
    if ([512, 4096].some((sectorBytes) => hasTextAt(tail, tail.length - sectorsFromEnd * sectorBytes, text)))
      throw unusable(`it is a member of an array with ${name} metadata, which is not supported`);
  }
}

/** The partition that would have its superblock at the very same byte, as the last one may. */
async function findRival(device: BlockDevice, { offsetIn }: Location) {
  const ignore = () => {};
  const partitions = (await readPartitions(device, ignore).catch(reportTo(ignore))) ?? [];
  const rival = partitions.find(
    ({ offset, length }) => offset > 0 && offset + offsetIn(length) === offsetIn(device.sizeBytes),
  );
  if (rival === undefined) return undefined;
  const declared = declaredSize(Buffer.concat([await readStart(device)], DECLARATION_BYTES));
  // The first member of a striped array shows the array's table, which is too large for it.
  const outgrowsDisk = declared !== undefined && declared.sizeBytes > device.sizeBytes;
  return { number: rival.number, dataBytes: offsetIn(rival.length), outgrowsDisk };
}

/** Undefined if the superblock in `block` is not the device's, but that of something inside it. */
async function claim(device: BlockDevice, location: Location, block: Buffer): Promise<Superblock | undefined> {
  const offset = location.offsetIn(device.sizeBytes);
  let superblock: Superblock;
  try {
    superblock = parseSuperblock(block, offset);
  } catch (error) {
    if (error instanceof CorruptionError && (await findRival(device, location))?.outgrowsDisk === false)
      return undefined;
    throw error;
  }
  if (superblock.majorVersion !== location.majorVersion || superblock.offset !== offset) return undefined;
  const rival = superblock.majorVersion === 0 ? await findRival(device, location) : undefined;
  if (rival === undefined || superblock.usedBytes > rival.dataBytes) return superblock;
  if (superblock.level === Level.MIRRORED || !rival.outgrowsDisk) return undefined;
  throw unusable(`nothing tells whether its md superblock is that of partition ${rival.number}`);
}

const holds = ({ data }: Superblock, { offset }: Superblock) =>
  offset >= data.offset && offset < data.offset + data.length;

/** Undefined if the device is no member. Throws if it is one, but cannot be used. */
export async function findSuperblock(device: BlockDevice, report: Report): Promise<Superblock | undefined> {
  const { sizeBytes } = device;
  const peek = async (offset: number, length: number) => {
    if (offset < 0 || offset + length > sizeBytes) return undefined;
    const doubt = () =>
      report('it cannot be read where a member of an array has its superblock, and is taken for none');
    return readBytes(device, offset, length).catch(reportTo(doubt));
  };
  const [tail, ...blocks] = await Promise.all([
    peek(sizeBytes - FIRMWARE_TAIL_BYTES, FIRMWARE_TAIL_BYTES),
    ...LOCATIONS.map(({ offsetIn }) => peek(offsetIn(sizeBytes), SUPERBLOCK_BYTES)),
  ]);
  const found: Superblock[] = [];
  for (const [index, location] of LOCATIONS.entries()) {
    const block = blocks[index];
    const superblock = block && hasMagic(block) ? await claim(device, location, block) : undefined;
    if (superblock !== undefined) found.push(superblock);
  }
  if (found.length === 0) return tail && void refuseFirmwareFormats(tail);
  // An array inside an array may show through, but then its data stays clear of the outer superblock.
  const [outermost, another] = found.filter((inner) => !found.some((outer) => outer !== inner && holds(outer, inner)));
  if (outermost === undefined || another !== undefined) throw unusable('it has the superblocks of several arrays');
  return outermost;
}
