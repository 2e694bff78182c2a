/** What differs between two snapshots, as far as their thin pool can prove it. */
import { Cleanup } from '../../../../gateway/cleanup.js';
import type { Range } from '../../../../gateway/device.js';
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { type HeldLv, holdLv, settledTraffic } from './held-lv.js';
import type { LogicalVolume } from './lvm-report.js';
import { differingRanges, thinTargetOf } from './thin-metadata.js';
import type { VolumeGroup } from './volume-group.js';

const unproven = (reason: string) => new BlockgateError(Errno.ENOTSUP, reason);

/** LVM's snapshots are writable unless asked otherwise, and the metadata does not have what is on its way to them. */
async function refuseIfWritten(held: HeldLv): Promise<void> {
  if (held.lv.isReadOnly) return;
  const traffic = await settledTraffic(held);
  if (traffic?.writtenBytes !== 0 || traffic.discardedBytes !== 0)
    throw unproven(`the snapshot ${held.lv.name} is writable, and may be changing`);
}

/** Rejects where the answer could leave something out. */
export function provenChanges(group: VolumeGroup, older: LogicalVolume, newer: LogicalVolume): Promise<Range[]> {
  return Cleanup.always(async (cleanup) => {
    if (newer.thinPool === undefined || newer.thinPool !== older.thinPool)
      throw unproven('LVM tells what changed only between thin snapshots');
    const hold = async (lv: LogicalVolume) => holdLv(group, await group.keepActive(lv, cleanup), cleanup);
    const held = await hold(newer);
    const active = older.isReadOnly || older.device === undefined ? [held] : [held, await hold(older)];
    const target = await thinTargetOf(held.device);
    if (target === undefined) throw unproven('it has a snapshot that is not thin');
    const ranges = await differingRanges(target, older.thinId);
    for (const each of active) await refuseIfWritten(each);
    // The pool gives the number of a removed volume to the next.
    if ((await group.refresh(older)).thinId !== older.thinId) throw unproven(`${older.name} has been rolled back`);
    return ranges;
  });
}
