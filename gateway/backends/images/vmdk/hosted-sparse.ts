/** SPARSE extents, streamOptimized ones too, as VMware's Virtual Disk Format 5.0 lays them out. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { MIB } from '../../../../native/memory.js';
import { CorruptionError, hasTextAt, SECTOR_BYTES, uint64At } from '../../../layout/on-disk.js';
import { type Container, CUT_SHORT } from '../container.js';
import type { Pack } from '../disk-map.js';
import type { GrainLayout } from './grain-map.js';

export const HOSTED_MAGIC = 'KDMV';
const Field = {
  VERSION: 4,
  FLAGS: 8,
  CAPACITY: 12,
  GRAIN: 20,
  DESCRIPTOR_AT: 28,
  DESCRIPTOR_SIZE: 36,
  TABLE_ENTRIES: 44,
  DIRECTORY_AT: 56,
  LINE_ENDS: 73,
  COMPRESSION: 77,
} as const;
const Flag = { LINE_ENDS: 0x1, SPARE_TABLES: 0x2, ZERO_GRAINS: 0x4, COMPRESSED: 0x1_0000, MARKERS: 0x2_0000 } as const;
const KNOWN_FLAGS = Object.values(Flag).reduce((mask: number, bit) => mask | bit, 0);
const MAX_VERSION = 3;
const DEFLATE = 1;
const DIRECTORY_AT_END = 0xffff_ffff_ffff_ffffn;
/** Real grains have 64 KiB, and real tables 512 entries. */
const [MAX_GRAIN_BYTES, MAX_TABLE_ENTRIES] = [8 * MIB, 65536];
/** A grain's sector in the disk, and the length of its data. */
const MARKER_BYTES = 12;
const ZERO_GRAIN = 1;

export const bytesOfSectorsAt = (bytes: Buffer, at: number) => uint64At(bytes, at) * SECTOR_BYTES;

export function descriptorRange(header: Buffer) {
  return {
    offset: bytesOfSectorsAt(header, Field.DESCRIPTOR_AT),
    length: bytesOfSectorsAt(header, Field.DESCRIPTOR_SIZE),
  };
}

/** A stream's writer knows only at the end where the directory is, and repeats the header there. */
async function finalHeader(container: Container, header: Buffer): Promise<Buffer> {
  if (header.readBigUInt64LE(Field.DIRECTORY_AT) !== DIRECTORY_AT_END) return header;
  const footer = await container.read(container.device.sizeBytes - 2 * SECTOR_BYTES, SECTOR_BYTES, 'footer');
  if (hasTextAt(footer, 0, HOSTED_MAGIC)) return footer;
  throw new CorruptionError(container.label, 'it does not end in a footer', CUT_SHORT);
}

/** Returns whether its grains are compressed. */
function checkFeatures(header: Buffer, label: string): boolean {
  const [version, flags] = [header.readUInt32LE(Field.VERSION), header.readUInt32LE(Field.FLAGS)];
  const method = header.readUInt16LE(Field.COMPRESSION);
  const unknown = (what: string) =>
    new BlockgateError(Errno.ENOTSUP, `${label} has ${what}, which Blockgate cannot read`);
  if (flags & Flag.LINE_ENDS && !hasTextAt(header, Field.LINE_ENDS, '\n \r\n'))
    throw new CorruptionError(label, 'its line ends were converted', 'Copy it again, as a binary file');
  if (version > MAX_VERSION) throw unknown(`version ${version} of the sparse format`);
  if (flags & ~KNOWN_FLAGS) throw unknown(`the flags 0x${flags.toString(16)}`);
  if (method > DEFLATE) throw unknown(`the compression ${method}`);
  const streamFlags = Flag.COMPRESSED | Flag.MARKERS;
  if ((flags & streamFlags) !== (method === DEFLATE ? streamFlags : 0))
    throw unknown('a mix of plain and streamed grains');
  return method === DEFLATE;
}

function packIn(container: Container, { grainBytes, sizeBytes }: GrainLayout, position: number, offset: number): Pack {
  container.checkInside(position + MARKER_BYTES, 'grain', offset);
  const locate = async () => {
    const marker = await container.read(position, MARKER_BYTES, 'grain');
    const length = marker.readUInt32LE(8);
    if (bytesOfSectorsAt(marker, 0) !== offset || length > 2 * grainBytes)
      throw container.corrupt('grain', offset, 'has a wrong marker');
    return container.rangeOf(position + MARKER_BYTES, length, 'grain');
  };
  const minBytes = Math.min(grainBytes, sizeBytes - offset);
  // With the offset in its name, a grain that two entries claim is checked for both.
  return {
    label: container.label,
    position,
    variant: offset,
    compression: 'zlib',
    minBytes,
    maxBytes: grainBytes,
    device: container.device,
    locate,
  };
}

export async function hostedLayout(container: Container, first: Buffer): Promise<GrainLayout> {
  const { label } = container;
  checkFeatures(first, label);
  const header = await finalHeader(container, first);
  const isCompressed = checkFeatures(header, label);
  const hasZeroGrains = (header.readUInt32LE(Field.FLAGS) & Flag.ZERO_GRAINS) !== 0;
  const positionAt = (slice: Buffer, at: number) => slice.readUInt32LE(at) * SECTOR_BYTES || 'parent';
  const layout: GrainLayout = {
    sizeBytes: bytesOfSectorsAt(header, Field.CAPACITY),
    grainBytes: bytesOfSectorsAt(header, Field.GRAIN),
    entryBytes: 4,
    tableEntries: header.readUInt32LE(Field.TABLE_ENTRIES),
    directoryAt: bytesOfSectorsAt(header, Field.DIRECTORY_AT),
    tableAt: (slice, at) => (slice.readUInt32LE(at) === ZERO_GRAIN ? undefined : positionAt(slice, at)),
    grainAt(slice, at) {
      if (slice.readUInt32LE(at) !== ZERO_GRAIN) return positionAt(slice, at);
      return hasZeroGrains ? 'zero' : undefined;
    },
    packAt: isCompressed ? (position, offset) => packIn(container, layout, position, offset) : undefined,
  };
  const { grainBytes, tableEntries, directoryAt } = layout;
  if (grainBytes === 0 || grainBytes > MAX_GRAIN_BYTES || tableEntries === 0 || tableEntries > MAX_TABLE_ENTRIES)
    throw new CorruptionError(label, `it has grains of ${grainBytes} bytes, in tables of ${tableEntries}`);
  if (directoryAt === 0) throw new CorruptionError(label, 'it has no directory');
  return layout;
}
