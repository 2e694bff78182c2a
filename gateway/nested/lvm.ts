/** The logical volumes inside a disk, read from LVM's metadata so that the host's LVM never sees them. */
import type { BlockDevice } from '../device.js';
import { CorruptionError } from '../layout/on-disk.js';
import { log } from '../log.js';
import { readMetadataText, readPhysicalVolume } from './lvm/physical-volume.js';
import { UnreadableVolume, VolumeGroup } from './lvm/volume-group.js';

export interface LogicalVolume {
  /** Both names are safe as file names. */
  group: string;
  name: string;
  /** Read-only. It needs no closing. */
  device: BlockDevice;
}

/** Runs a step whose corruption must not hide what the other steps find. */
type Tolerate = (step: () => unknown) => Promise<void>;

async function findGroups(devices: readonly BlockDevice[], tolerate: Tolerate) {
  const physical = new Map<string, BlockDevice>();
  const groups = new Map<string, VolumeGroup>();
  const readCopy = async (device: BlockDevice, areaOffset: number) => {
    const text = await readMetadataText(device, areaOffset);
    const group = text === undefined ? undefined : new VolumeGroup(text);
    if (group && group.revision > (groups.get(group.id)?.revision ?? -1)) groups.set(group.id, group);
  };
  for (const device of devices) {
    await tolerate(async () => {
      const volume = await readPhysicalVolume(device);
      if (volume === undefined) return;
      if (physical.has(volume.id)) {
        log.warn(`the LVM physical volume ${JSON.stringify(volume.id)} is on the disk twice; the first is used`);
        return;
      }
      physical.set(volume.id, device);
      for (const areaOffset of volume.metadataAreaOffsets) await tolerate(() => readCopy(device, areaOffset));
    });
  }
  return { physical, groups: [...groups.values()] };
}

/**
 * The linear and striped volumes on `devices`: a disk and its partitions. Corruption throws if it leaves
 * nothing to show, and is logged otherwise.
 */
export async function readLogicalVolumes(devices: readonly BlockDevice[]): Promise<LogicalVolume[]> {
  const corruptions: CorruptionError[] = [];
  const tolerate: Tolerate = async (step) => {
    try {
      await step();
    } catch (error) {
      if (!(error instanceof CorruptionError)) throw error;
      corruptions.push(error);
    }
  };
  const { physical, groups } = await findGroups(devices, tolerate);
  const volumes: LogicalVolume[] = [];
  for (const [index, group] of groups.entries()) {
    // No name that LVM allows has a tilde.
    const isNamesake = groups.findIndex(({ name }) => name === group.name) < index;
    const groupName = isNamesake ? `${group.name}~${index + 1}` : group.name;
    for (const volume of group.visibleVolumes) {
      await tolerate(() => {
        try {
          volumes.push({ group: groupName, name: volume.name, device: group.deviceOf(volume, physical) });
        } catch (error) {
          if (!(error instanceof UnreadableVolume)) throw error;
          log.warn(`the logical volume ${groupName}/${volume.name} is left out: ${error.message}`);
        }
      });
    }
  }
  if (volumes.length === 0 && corruptions.length > 0) throw corruptions[0];
  for (const { message } of corruptions) log.warn(message);
  return volumes;
}
