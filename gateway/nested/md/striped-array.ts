/**
 * RAID 0. Chunks go to all members in turn until the smallest is full, which ends the first zone. Each further zone
 * does the same with the members that still have room.
 */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { type BlockDevice, MAX_DEVICE_BYTES } from '../../device.js';
import { SECTOR_BYTES } from '../../layout/on-disk.js';
import { type Segment, SegmentedDevice } from '../segmented-device.js';
import { WindowDevice } from '../window-device.js';
import { corruptSuperblock, type Superblock } from './superblock.js';

/** Whether the turns of a zone are counted from the start of the array, or, since Linux 3.14, from its own. */
const Layout = { ORIGINAL: 1, ALTERNATE: 2 };

/** Which of its members a zone begins with. */
function firstTurnOf(chunksBefore: number, memberCount: number, layout: number | undefined): number {
  const originalTurn = chunksBefore % memberCount;
  if (originalTurn === 0 || layout === Layout.ALTERNATE) return 0;
  if (layout === Layout.ORIGINAL) return originalTurn;
  const remedy = 'Assemble a copy with mdadm, as md(4) describes for RAID0 layouts';
  throw new BlockgateError(Errno.ENOTSUP, 'its members differ in size, and it does not record its layout', remedy);
}

/** `members` are the data areas, in the order of their roles. */
export function stripedArray(members: readonly BlockDevice[], { chunkBytes, layout }: Superblock): BlockDevice {
  if (chunkBytes === 0 || chunkBytes % SECTOR_BYTES !== 0) throw corruptSuperblock('it has an impossible chunk size');
  const usableBytes = ({ sizeBytes }: BlockDevice) => sizeBytes - (sizeBytes % chunkBytes);
  const zoneEnds = [...new Set(members.map(usableBytes))].sort((a, b) => a - b);
  if (zoneEnds[0] === 0) throw corruptSuperblock('a member is smaller than a chunk');
  const zones: Segment[] = [];
  let [offset, zoneStart] = [0, 0];
  for (const zoneEnd of zoneEnds) {
    const objectBytes = zoneEnd - zoneStart;
    const areas = members
      .filter((member) => usableBytes(member) >= zoneEnd)
      .map((member) => new WindowDevice(member, zoneStart, objectBytes));
    const firstTurn = firstTurnOf(offset / chunkBytes, areas.length, layout);
    zones.push({
      offset,
      length: objectBytes * areas.length,
      striping: { objectBytes, stripeUnitBytes: chunkBytes, stripeCount: areas.length },
      areas: [...areas.slice(firstTurn), ...areas.slice(0, firstTurn)],
    });
    offset += objectBytes * areas.length;
    zoneStart = zoneEnd;
  }
  if (offset >= MAX_DEVICE_BYTES) throw corruptSuperblock('the array has an impossible size');
  return new SegmentedDevice(zones);
}
