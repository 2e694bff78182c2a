import type { BlockDevice, Range } from '../device.js';
import { CorruptionError } from './on-disk.js';

export interface Partition extends Range {
  /** As Linux numbers it: from 1, and logical partitions from 5. */
  readonly number: number;
}

export function corruptTable(flaw: string): CorruptionError {
  return new CorruptionError('the partition table', flaw, 'Repair a copy of the disk with fdisk or gdisk');
}

/** Throws unless the partitions lie inside the disk and apart from each other. */
export function checkPlacement(device: BlockDevice, partitions: readonly Partition[]): void {
  let previous: Partition | undefined;
  for (const partition of partitions.toSorted((a, b) => a.offset - b.offset)) {
    const { number, offset, length } = partition;
    if (length <= 0) throw corruptTable(`partition ${number} ends before it starts`);
    if (length > device.sizeBytes - offset) {
      throw corruptTable(`partition ${number} ends at byte ${offset + length} of a disk of ${device.sizeBytes} bytes`);
    }
    if (previous !== undefined && offset < previous.offset + previous.length) {
      throw corruptTable(`partitions ${previous.number} and ${number} overlap`);
    }
    previous = partition;
  }
}
