/** Changes to volumes that exist. Whatever destroys data refuses a volume in use, asks, and never cascades. */
import type { BlockDevice } from '../../gateway/device.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { freeZeroes } from '../copy/free-zeroes.js';
import { throwIfInterrupted } from '../copy/transfer.js';
import { type Work, zeroData } from '../copy/work.js';
import { snapshotNames } from '../pools/history.js';
import { confirmIdentity, displaced, identified } from '../pools/identity.js';
import { memberLabel } from '../pools/names.js';
import type { Member, Pool, Snapshot, SnapshotOptions } from '../pools/pool.js';
import { usePrepared } from '../pools/prepared-disk.js';
import { alreadyExists, badName } from '../pools/refusals.js';
import { isTemporary } from '../pools/temporary-names.js';
import { formatSize } from '../text/units.js';
import { checkSize, copyOnto } from './build.js';
import { removeLeftovers } from './leftovers.js';

export interface Consent extends Work {
  /** Rejects to refuse. `action` completes the sentence "This will ...". */
  confirm?: ((action: string) => Promise<void>) | undefined;
}

export async function refuseIfUsed(pool: Pool, member: Member): Promise<void> {
  const users = await pool.users(member);
  if (users.length === 0) return;
  throw new BlockgateError(
    Errno.EBUSY,
    `${memberLabel(pool.ref, member)} is in use: ${users.join(', ')}`,
    'Stop that use first',
  );
}

async function obtainConsent(pool: Pool, member: Member, action: string, { confirm, signal }: Consent): Promise<void> {
  await refuseIfUsed(pool, member);
  if (confirm !== undefined) {
    await confirm(action);
    // A question may stand for hours.
    await refuseIfUsed(pool, member);
  }
  await confirmIdentity(pool, member);
  throwIfInterrupted(signal);
}

/** Succeeds only if the name stands for the volume that was written, before and after. */
async function writeTo(pool: Pool, member: Member, write: (device: BlockDevice) => Promise<void>): Promise<void> {
  const prepared = await pool.prepare(member, { readOnly: false });
  if (member.identity !== undefined && prepared.identity !== member.identity) {
    await prepared.release();
    throw displaced(pool.ref, member);
  }
  await usePrepared(prepared, write);
  await confirmIdentity(pool, member);
}

export interface Resize {
  bytes: number;
  /** `bytes` is to be added, or with `shrink` to be subtracted. */
  delta?: boolean | undefined;
  shrink?: boolean | undefined;
}

/** Resolves to the size that was asked for, which the backend may have rounded up. A volume in use may grow. */
export async function resizeVolume(
  pool: Pool,
  volume: string,
  { bytes, delta, shrink }: Resize,
  work: Consent = {},
): Promise<number> {
  const label = memberLabel(pool.ref, { volume });
  const member = await identified(pool, { volume });
  const { sizeBytes } = await pool.info(member);
  const wantedBytes = delta ? sizeBytes + (shrink ? -bytes : bytes) : bytes;
  checkSize(wantedBytes);
  if (wantedBytes < sizeBytes) {
    const action = `cut ${label} from ${formatSize(sizeBytes)} to ${formatSize(wantedBytes)}, and lose what lies beyond`;
    if (!shrink)
      throw new BlockgateError(
        Errno.EINVAL,
        `this would ${action}`,
        'Add --shrink, or --delta to grow it by that size',
      );
    await obtainConsent(pool, member, action, work);
  }
  if (wantedBytes !== sizeBytes) await pool.resize(volume, wantedBytes, work);
  return wantedBytes;
}

export function checkFits(source: BlockDevice, label: string, sizeBytes: number): void {
  if (source.sizeBytes <= sizeBytes) return;
  const cause = `${source.sizeBytes} bytes do not fit in ${label}, which has ${sizeBytes}`;
  throw new BlockgateError(Errno.ENOSPC, cause, 'Grow it first, with `blockgate vol resize`');
}

/** Overwrites the start of a volume. What lies beyond the end of `source` stays. */
export async function uploadToVolume(
  pool: Pool,
  volume: string,
  source: BlockDevice,
  work: Consent = {},
): Promise<void> {
  const label = memberLabel(pool.ref, { volume });
  const member = await identified(pool, { volume });
  const { sizeBytes } = await pool.info(member);
  checkFits(source, label, sizeBytes);
  await obtainConsent(pool, member, `overwrite ${formatSize(source.sizeBytes)} of ${label}`, work);
  await writeTo(pool, member, (target) => copyOnto(source, target, false, work));
}

/** Makes a volume read as zeroes. Holes are left alone, and a sparse volume gives its space back. */
export async function wipeVolume(pool: Pool, volume: string, work: Consent = {}): Promise<void> {
  const member = await identified(pool, { volume });
  const { sizeBytes } = await pool.info(member);
  await obtainConsent(pool, member, `erase all ${formatSize(sizeBytes)} of ${memberLabel(pool.ref, { volume })}`, work);
  await writeTo(pool, member, (device) => zeroData(device, { offset: 0, length: device.sizeBytes }, work));
}

/** Turns zero-filled space into holes, without changing what the volume reads as. Resolves to its size. */
export async function sparsifyVolume(pool: Pool, volume: string, work: Work = {}): Promise<number> {
  const refusal = (reason: string) =>
    new BlockgateError(
      Errno.ENOTSUP,
      `cannot sparsify ${memberLabel(pool.ref, { volume })}: ${reason}`,
      'Make a sparse copy with `blockgate vol clone`',
    );
  if (!(await pool.info({ volume })).isSparse) throw refusal('it is thick, and keeps all its space');
  await refuseIfUsed(pool, { volume });
  const prepared = await pool.prepare({ volume }, { readOnly: false });
  return usePrepared(prepared, async (device) => {
    if (prepared.holeBytes === undefined) throw refusal('what it discards is not certain to read as zeroes');
    return freeZeroes(device, prepared.holeBytes, work);
  });
}

/** Deletes a volume or a snapshot. */
export async function deleteMember(pool: Pool, named: Member, work: Consent = {}): Promise<void> {
  const member = await identified(pool, named);
  const label = memberLabel(pool.ref, member);
  const { sizeBytes } = await pool.info(member);
  await removeLeftovers(pool);
  const clones = await pool.dependents(member);
  if (clones.length > 0) {
    const cause = `${label} is needed by its ${clones.length === 1 ? 'clone' : 'clones'} ${clones.join(', ')}`;
    throw new BlockgateError(
      Errno.EBUSY,
      cause,
      'Delete that first; `blockgate vol clone --copy` makes a copy that needs nothing',
    );
  }
  const snapshots = member.snapshot === undefined ? await snapshotNames(pool, member.volume) : [];
  if (snapshots.length > 0) {
    const cause = `${label} has snapshots: ${snapshots.join(', ')}`;
    throw new BlockgateError(Errno.ENOTEMPTY, cause, 'Delete them first, with `blockgate snap delete`');
  }
  await obtainConsent(pool, member, `delete ${label} (${formatSize(sizeBytes)})`, work);
  await pool.remove(member, work);
}

export async function takeSnapshot(pool: Pool, member: Snapshot, options: SnapshotOptions = {}): Promise<void> {
  pool.checkNames(member);
  if (isTemporary(member.snapshot))
    throw badName(member.snapshot, 'a snapshot', 'Blockgate keeps such names for itself');
  if (options.reserveBytes !== undefined && pool.ref.backend !== 'lvm') {
    throw new BlockgateError(Errno.ENOTSUP, 'only a snapshot of a thick LV has room of its own', 'Leave out --reserve');
  }
  if (await pool.has(member)) throw alreadyExists(pool.ref, member);
  await pool.createSnapshot(member, options);
}

export async function rollBackVolume(pool: Pool, named: Snapshot, work: Consent = {}): Promise<void> {
  const [head, member] = [await identified(pool, { volume: named.volume }), await identified(pool, named)];
  await pool.info(member);
  await removeLeftovers(pool);
  // LVM cannot merge a snapshot that is open.
  if (pool.ref.backend === 'lvm') await refuseIfUsed(pool, member);
  await obtainConsent(
    pool,
    head,
    `discard every change to ${memberLabel(pool.ref, head)} since ${member.snapshot}`,
    work,
  );
  await confirmIdentity(pool, member);
  await pool.rollBack(member, work);
}
