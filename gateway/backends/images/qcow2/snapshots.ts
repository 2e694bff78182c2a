/** The table of a qcow2 image's internal snapshots. */
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { MIB } from '../../../../native/memory.js';
import type { BlockDevice } from '../../../device.js';
import { readBytes } from '../../../io/device-io.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { REPAIR } from '../container.js';
import { type ImageSnapshot, isPlainName } from '../disk-map.js';
import { bigEndian64At, type DiskState, type Qcow2Header } from './header.js';

const Field = { L1_AT: 0, L1_COUNT: 8, ID_BYTES: 12, NAME_BYTES: 14, SECONDS: 16, EXTRA_BYTES: 36 } as const;
const FIXED_BYTES = 40;
/** Older entries lack it, and have the size of the disk as it is now. */
const SIZE_IN_EXTRA = 8;
/** QEMU's own limits. */
const [MAX_SNAPSHOTS, MAX_TABLE_BYTES] = [65536, 64 * MIB];

export type Qcow2Snapshot = ImageSnapshot & DiskState & { id: string };

export async function readSnapshots(container: BlockDevice, header: Qcow2Header, label: string) {
  const { snapshotCount, snapshotsAt } = header;
  if (snapshotCount > MAX_SNAPSHOTS) throw new CorruptionError(label, `it has ${snapshotCount} snapshots`, REPAIR);
  const end = Math.min(container.sizeBytes, snapshotsAt + MAX_TABLE_BYTES);
  const read = (at: number, length: number) => {
    if (at === 0 || at + length > end) throw new CorruptionError(label, 'its table of snapshots is cut off', REPAIR);
    return readBytes(container, at, length);
  };
  const entries: Omit<Qcow2Snapshot, 'key'>[] = [];
  const nameCounts = new Map<string, number>();
  for (let at = snapshotsAt; entries.length < snapshotCount; ) {
    const fixed = await read(at, FIXED_BYTES);
    const extraBytes = fixed.readUInt32BE(Field.EXTRA_BYTES);
    const nameAt = extraBytes + fixed.readUInt16BE(Field.ID_BYTES);
    const rest = await read(at + FIXED_BYTES, nameAt + fixed.readUInt16BE(Field.NAME_BYTES));
    const name = rest.toString('utf8', nameAt);
    nameCounts.set(name, (nameCounts.get(name) ?? 0) + 1);
    entries.push({
      id: rest.toString('utf8', extraBytes, nameAt),
      name,
      createdAt: new Date(fixed.readUInt32BE(Field.SECONDS) * 1000),
      sizeBytes: extraBytes >= SIZE_IN_EXTRA + 8 ? bigEndian64At(rest, SIZE_IN_EXTRA) : header.sizeBytes,
      l1At: bigEndian64At(fixed, Field.L1_AT),
      l1Count: fixed.readUInt32BE(Field.L1_COUNT),
    });
    at += FIXED_BYTES + Math.ceil(rest.length / 8) * 8;
  }
  return entries.map((entry): Qcow2Snapshot => {
    const isPlain = isPlainName(entry.name) && nameCounts.get(entry.name) === 1;
    return { ...entry, key: isPlain ? entry.name : `id=${entry.id}` };
  });
}

/** QEMU lets snapshots share a name. */
export function chooseSnapshot(snapshots: Qcow2Snapshot[], wanted: string, label: string): Qcow2Snapshot {
  const found = snapshots.filter(({ id, name }) => wanted === (wanted.startsWith('id=') ? `id=${id}` : name));
  if (found.length === 1) return found[0] as Qcow2Snapshot;
  const remedy = `\`blockgate snap list\` shows how to choose each`;
  if (found.length === 0) throw new BlockgateError(Errno.ENOENT, `${label} has no snapshot ${wanted}`, remedy);
  throw new BlockgateError(Errno.EINVAL, `${label} has ${found.length} snapshots called ${wanted}`, remedy);
}
