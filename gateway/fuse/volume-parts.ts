/** The partitions and logical volumes inside a volume: described as plain data, and opened from that. */
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import type { BlockDevice, Range } from '../device.js';
import { SliceDevice } from '../devices/slice-device.js';
import { readPartitions } from '../layout/partitions.js';
import { readLogicalVolumes } from '../nested/lvm.js';

export interface PartitionPart extends Range {
  kind: 'partition';
  number: number;
}

export interface LogicalVolumePart {
  kind: 'logical-volume';
  group: string;
  name: string;
  length: number;
}

export type VolumePart = PartitionPart | LogicalVolumePart;

export interface VolumeLayout {
  partitions: PartitionPart[];
  logicalVolumes: LogicalVolumePart[];
  /** Why something that seems to be there is left out. */
  problems: string[];
}

async function scan(device: BlockDevice) {
  const problems: string[] = [];
  const hide = (error: unknown) => {
    problems.push(messageOf(error));
    return [];
  };
  const partitions = await readPartitions(device).catch(hide);
  const slices = partitions.map(({ offset, length }) => new SliceDevice(device, offset, length));
  const logicalVolumes = await readLogicalVolumes([device, ...slices]).catch(hide);
  return { partitions, logicalVolumes, problems };
}

export async function readLayout(device: BlockDevice): Promise<VolumeLayout> {
  const { partitions, logicalVolumes, problems } = await scan(device);
  return {
    partitions: partitions.map(({ number, offset, length }) => ({ kind: 'partition', number, offset, length })),
    logicalVolumes: logicalVolumes.map(({ group, name, device: { sizeBytes } }) => ({
      kind: 'logical-volume',
      group,
      name,
      length: sizeBytes,
    })),
    problems,
  };
}

/** The part needs no closing. It keeps its place in the volume, even if the table that named it changes. */
export async function openPart(device: BlockDevice, part: VolumePart): Promise<BlockDevice> {
  if (part.kind === 'partition') return new SliceDevice(device, part.offset, part.length);
  const found = (await scan(device)).logicalVolumes.find(
    ({ group, name }) => group === part.group && name === part.name,
  );
  if (found === undefined) throw new BlockgateError(Errno.ENOENT, `${part.group}/${part.name} is gone`);
  return found.device;
}
