import { type BlockDevice, MAX_DEVICE_BYTES, type Range } from '../device.js';
import { CorruptionError, type Report } from './on-disk.js';

export interface Partition extends Range {
  /** As Linux numbers it: from 1, and logical partitions from 5. */
  readonly number: number;
  /** It reaches beyond the end of the disk or overlaps another, so it must not be written. */
  readonly isFlawed?: true;
  /** Its type is that of a member of a Linux array. */
  readonly hasRaidType?: true;
}

export function corruptTable(flaw: string): CorruptionError {
  return new CorruptionError('the partition table', flaw, 'Repair a copy of the disk with fdisk or gdisk');
}

const endOf = ({ offset, length }: Range) => offset + length;

function obstacleTo(partition: Partition, diskBytes: number): string | undefined {
  if (partition.length <= 0) return 'it ends before it starts';
  if (partition.offset >= diskBytes) return `it starts at byte ${partition.offset} of a disk of ${diskBytes} bytes`;
  return endOf(partition) >= MAX_DEVICE_BYTES ? 'it has an impossible size' : undefined;
}

/**
 * The entries of which the disk holds anything. Nothing tells which of two that overlap is wrong, and on a hybrid ISO
 * neither is, so both stay.
 */
export function checkPlacement({ sizeBytes }: BlockDevice, entries: readonly Partition[], report: Report): Partition[] {
  const partitions = entries.filter((entry) => {
    const obstacle = obstacleTo(entry, sizeBytes);
    if (obstacle !== undefined) report(`partition ${entry.number} is left out: ${obstacle}`);
    return obstacle === undefined;
  });
  const flawed = new Set<Partition>();
  let farthest: Partition | undefined;
  for (const partition of partitions.toSorted((a, b) => a.offset - b.offset)) {
    if (endOf(partition) > sizeBytes) {
      const missingBytes = endOf(partition) - sizeBytes;
      report(`partition ${partition.number} is cut short: its last ${missingBytes} bytes cannot be read`);
      flawed.add(partition);
    }
    if (farthest !== undefined && partition.offset < endOf(farthest)) {
      report(`partitions ${farthest.number} and ${partition.number} overlap, so they are read-only`);
      flawed.add(farthest).add(partition);
    }
    if (farthest === undefined || endOf(partition) > endOf(farthest)) farthest = partition;
  }
  return partitions.map((partition) => (flawed.has(partition) ? { ...partition, isFlawed: true } : partition));
}
