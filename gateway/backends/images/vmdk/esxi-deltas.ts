/** The two forms of ESXi's snapshot deltas. seSparse has no specification: these are the fields that QEMU reads. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { KIB } from '../../../../native/memory.js';
import { CorruptionError, SECTOR_BYTES, uint64At } from '../../../layout/on-disk.js';
import type { Container } from '../container.js';
import type { GrainLayout } from './grain-map.js';
import { bytesOfSectorsAt } from './hosted-sparse.js';

export const VMFS_SPARSE_MAGIC = 'COWD';
export const SE_SPARSE_MAGIC = '\xbe\xba\xfe\xca\0\0\0\0';
const TABLE_ENTRIES = 4096;

const Cowd = { CAPACITY: 12, GRAIN: 16, DIRECTORY_AT: 20, DIRECTORY_ENTRIES: 24 } as const;

const Se = {
  VERSION: 8,
  CAPACITY: 16,
  GRAIN: 24,
  TABLE_SIZE: 32,
  FLAGS: 40,
  VOLATILE_AT: 80,
  DIRECTORY_AT: 128,
  DIRECTORY_SIZE: 136,
  TABLES_AT: 144,
  GRAINS_AT: 192,
} as const;
const SE_VERSION = 0x2_0000_0001;
const [SE_GRAIN_BYTES, SE_ENTRY_BYTES] = [4 * KIB, 8];
const SE_TABLE_BYTES = TABLE_ENTRIES * SE_ENTRY_BYTES;
const Volatile = { MAGIC: 0xcafe_cafe, REPLAY_JOURNAL_AT: 24 } as const;
const SE_TABLE_IN_USE = 0x1000_0000;
const SeGrain = { UNMAPPED: 1, ZERO: 2, DATA: 3 } as const;

function withDirectory(layout: GrainLayout, entryCount: number, label: string): GrainLayout {
  if (layout.directoryAt > 0 && entryCount * layout.tableEntries * layout.grainBytes >= layout.sizeBytes) return layout;
  throw new CorruptionError(label, 'its directory does not cover its size');
}

export function vmfsSparseLayout({ label }: Container, header: Buffer): GrainLayout {
  const bytesAt = (bytes: Buffer, at: number) => bytes.readUInt32LE(at) * SECTOR_BYTES;
  const positionAt = (slice: Buffer, at: number) => bytesAt(slice, at) || 'parent';
  const layout: GrainLayout = {
    sizeBytes: bytesAt(header, Cowd.CAPACITY),
    grainBytes: bytesAt(header, Cowd.GRAIN),
    entryBytes: 4,
    tableEntries: TABLE_ENTRIES,
    directoryAt: bytesAt(header, Cowd.DIRECTORY_AT),
    tableAt: positionAt,
    grainAt: positionAt,
  };
  return withDirectory(layout, header.readUInt32LE(Cowd.DIRECTORY_ENTRIES), label);
}

async function checkSeHeaders(container: Container, header: Buffer): Promise<void> {
  const { label } = container;
  const isKnown =
    uint64At(header, Se.VERSION) === SE_VERSION &&
    uint64At(header, Se.FLAGS) === 0 &&
    bytesOfSectorsAt(header, Se.GRAIN) === SE_GRAIN_BYTES &&
    bytesOfSectorsAt(header, Se.TABLE_SIZE) === SE_TABLE_BYTES;
  if (!isKnown) throw new BlockgateError(Errno.ENOTSUP, `${label} is in an unknown version of seSparse`);
  const volatile = await container.read(bytesOfSectorsAt(header, Se.VOLATILE_AT), SECTOR_BYTES, 'second header');
  if (uint64At(volatile, 0) !== Volatile.MAGIC) throw new CorruptionError(label, 'its second header is missing');
  if (uint64At(volatile, Volatile.REPLAY_JOURNAL_AT) === 0) return;
  const remedy = 'Let ESXi open the disk and close it, and copy it again';
  throw new BlockgateError(Errno.ENOTSUP, `${label} has a journal that is yet to be replayed`, remedy);
}

export async function seSparseLayout(container: Container, header: Buffer): Promise<GrainLayout> {
  await checkSeHeaders(container, header);
  const [tablesAt, grainsAt] = [bytesOfSectorsAt(header, Se.TABLES_AT), bytesOfSectorsAt(header, Se.GRAINS_AT)];
  const layout: GrainLayout = {
    sizeBytes: bytesOfSectorsAt(header, Se.CAPACITY),
    grainBytes: SE_GRAIN_BYTES,
    entryBytes: SE_ENTRY_BYTES,
    tableEntries: TABLE_ENTRIES,
    directoryAt: bytesOfSectorsAt(header, Se.DIRECTORY_AT),
    tableAt(slice, at) {
      const [low, high] = [slice.readUInt32LE(at), slice.readUInt32LE(at + 4)];
      if (high === SE_TABLE_IN_USE) return tablesAt + low * SE_TABLE_BYTES;
      return high === 0 && low === 0 ? 'parent' : undefined;
    },
    grainAt(slice, at) {
      const top = slice.readUInt16LE(at + 6);
      const [state, rest] = [top >> 12, slice.readUIntLE(at, 6)];
      // The lowest twelve bits of the grain's number lie above the others.
      if (state === SeGrain.DATA) return grainsAt + (rest * 2 ** 12 + (top & 0xfff)) * SE_GRAIN_BYTES;
      if (state === SeGrain.UNMAPPED || state === SeGrain.ZERO) return 'zero';
      return top === 0 && rest === 0 ? 'parent' : undefined;
    },
  };
  return withDirectory(layout, bytesOfSectorsAt(header, Se.DIRECTORY_SIZE) / SE_ENTRY_BYTES, container.label);
}
