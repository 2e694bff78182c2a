/** The partitions, arrays and logical volumes inside a volume: described as plain data, and opened from that. */
import { BlockgateError, Errno } from '../../native/errors.js';
import type { BlockDevice } from '../device.js';
import { SliceDevice } from '../devices/slice-device.js';
import { log } from '../log.js';
import { pathOfPart, type VolumePart } from '../nested/parts.js';
import { type Disk, Survey, type Unlock } from '../nested/survey.js';
import { WindowDevice } from '../nested/window-device.js';

export interface VolumeLayout
  extends Pick<Survey, 'memberPaths' | 'containerPaths' | 'lockedPaths' | 'needsOtherDisks'> {
  /** By path. */
  parts: Map<string, VolumePart>;
  /** By path, for the parts that the layouts of other disks have too. */
  sharedIds: Map<string, string>;
  /** Why something that seems to be there is left out, or is in doubt. */
  problems: string[];
}

/** Of the first of `disks`. The others may complete its arrays and volume groups. */
export async function readLayout(disks: readonly Disk[], unlock?: Unlock): Promise<VolumeLayout> {
  const { parts, problems, memberPaths, containerPaths, lockedPaths, needsOtherDisks } = await Survey.of(
    disks,
    '',
    unlock,
  );
  return {
    parts: new Map([...parts].map(([path, { part }]) => [path, part])),
    sharedIds: new Map([...parts].flatMap(([path, { sharedId }]) => (sharedId ? [[path, sharedId]] : []))),
    problems: [...problems],
    memberPaths,
    containerPaths,
    lockedPaths,
    needsOtherDisks,
  };
}

/**
 * A part of the first of `disks`. It needs no closing, and keeps its place even if the table that named it changes.
 */
export async function openPart(
  disks: readonly Disk[],
  part: VolumePart,
  knownProblems?: string[],
  unlock?: Unlock,
): Promise<BlockDevice> {
  if (part.kind === 'partition') {
    const { device } = disks[0] as Disk;
    return part.isFlawed
      ? new WindowDevice(device, part.offset, part.length)
      : new SliceDevice(device, part.offset, part.length);
  }
  const path = pathOfPart(part);
  const { parts, problems } = await Survey.of(disks, path, unlock);
  // A read that fails only now could make an older member of a mirror seem the best.
  for (const problem of problems)
    if (knownProblems?.includes(problem) === false) log.warn(`opening ${path}: ${problem}`);
  const found = parts.get(path);
  if (found === undefined) throw new BlockgateError(Errno.ENOENT, `${path} is gone`);
  return found.device;
}
