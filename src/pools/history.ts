/** A volume's snapshots, and what changed between them. */
import type { Range } from '../../gateway/device.js';
import { clipRanges, mergeRanges } from '../../gateway/ranges.js';
import { BlockgateError, Errno, errnoOf } from '../../native/errors.js';
import type { Work } from '../copy/work.js';
import { confirmIdentity, identified } from './identity.js';
import { memberLabel } from './names.js';
import type { Pool, Snapshot, SnapshotInfo } from './pool.js';
import { notFound } from './refusals.js';
import { isTemporary } from './temporary-names.js';

/** Oldest first, without those that Blockgate made for itself. */
export async function listSnapshots(pool: Pool, volume: string): Promise<SnapshotInfo[]> {
  return (await pool.snapshots(volume)).filter(({ name }) => !isTemporary(name));
}

/** Like `listSnapshots`, but a backend that has no snapshots lists none. */
export async function snapshotNames(pool: Pool, volume: string): Promise<string[]> {
  const snapshots = await listSnapshots(pool, volume).catch((error) =>
    errnoOf(error) === Errno.ENOTSUP ? [] : Promise.reject(error),
  );
  return snapshots.map(({ name }) => name);
}

export async function olderSnapshots(pool: Pool, member: Snapshot): Promise<string[]> {
  const names = await snapshotNames(pool, member.volume);
  await confirmIdentity(pool, member);
  return names.slice(0, Math.max(0, names.indexOf(member.snapshot)));
}

/** The ranges, sorted and apart, that turn a copy of the snapshot `olderName` into one of `member`. */
export async function changesSince(pool: Pool, named: Snapshot, olderName: string, work?: Work): Promise<Range[]> {
  pool.checkNames(named);
  const [newer, older] = [
    await identified(pool, named),
    await identified(pool, { volume: named.volume, snapshot: olderName }),
  ];
  const changes = await compare(pool, newer, olderName, work);
  // The steps go by name, so they are of one piece only if neither name has come to mean something else.
  for (const member of [newer, older]) await confirmIdentity(pool, member);
  return changes;
}

async function compare(pool: Pool, member: Snapshot, olderName: string, work: Work | undefined): Promise<Range[]> {
  const { volume } = member;
  const snapshots = await listSnapshots(pool, volume);
  const [newer, older] = [member.snapshot, olderName].map((snapshot) => {
    const found = snapshots.find(({ name }) => name === snapshot);
    if (found === undefined) throw notFound(pool.ref, { volume, snapshot });
    return found;
  }) as [SnapshotInfo, SnapshotInfo];
  if (older === newer) return [];
  if (snapshots.indexOf(older) > snapshots.indexOf(newer)) {
    const cause = `the snapshot ${olderName} is newer than ${memberLabel(pool.ref, member)}`;
    throw new BlockgateError(Errno.EINVAL, cause, 'Swap the two');
  }
  const grown = { offset: older.sizeBytes, length: newer.sizeBytes - older.sizeBytes };
  return clipRanges(mergeRanges([...(await pool.changedRanges(member, olderName, work)), grown]), 0, newer.sizeBytes);
}
