/** Writes over a disk that is in no pool: the plain text of a LUKS volume, or an export of another server. */
import type { BlockDevice } from '../../gateway/device.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { throwIfInterrupted } from '../copy/transfer.js';
import { zeroData } from '../copy/work.js';
import { openPool } from '../pools/drivers/open-pool.js';
import { confirmIdentity, identified } from '../pools/identity.js';
import { withDevice } from '../sources/prepare-disk.js';
import { baseOf, type DerivedSource } from '../sources/source.js';
import { formatSize } from '../text/units.js';
import { type Consent, checkFits, refuseIfUsed } from './alter.js';
import { copyOnto } from './build.js';

/** Refuses a volume in use. Resolves to a check that its name still means it. */
async function checkVolumeUnder(target: DerivedSource): Promise<() => Promise<void>> {
  const base = baseOf(target);
  if (base.kind !== 'volume') return async () => {};
  const pool = openPool(base.pool);
  const member = await identified(pool, { volume: base.volume });
  await refuseIfUsed(pool, member);
  return () => confirmIdentity(pool, member);
}

/** `plan` throws, or gives the words for the question. It is asked with the disk open, since only that has the size. */
async function overwrite(
  target: DerivedSource,
  { confirm, signal }: Consent,
  plan: (sizeBytes: number) => string,
  write: (device: BlockDevice) => Promise<void>,
): Promise<void> {
  const confirmSameVolume = await checkVolumeUnder(target);
  await withDevice(target, { readOnly: false }, async (device) => {
    if (device.readOnly)
      throw new BlockgateError(Errno.EROFS, `${target.text} is read-only`, 'Have its server allow writes');
    const action = plan(device.sizeBytes);
    await confirm?.(action);
    await confirmSameVolume();
    throwIfInterrupted(signal);
    await write(device);
  });
  await confirmSameVolume();
}

export function uploadToDisk(target: DerivedSource, source: BlockDevice, work: Consent): Promise<void> {
  const plan = (sizeBytes: number) => {
    checkFits(source, target.text, sizeBytes);
    return `overwrite ${formatSize(source.sizeBytes)} of ${target.text}`;
  };
  return overwrite(target, work, plan, (device) => copyOnto(source, device, false, work));
}

export function wipeDisk(target: DerivedSource, work: Consent): Promise<void> {
  const plan = (sizeBytes: number) => `erase all ${formatSize(sizeBytes)} of ${target.text}`;
  return overwrite(target, work, plan, (device) => zeroData(device, { offset: 0, length: device.sizeBytes }, work));
}
