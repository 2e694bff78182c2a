import { BlockgateError, Errno } from '../../../native/errors.js';
import { RbdFeature } from '../../../native/librbd.js';
import { librbdAdmin, MirrorInfo, RBD_MIRROR_ENABLED } from '../../../native/librbd-admin.js';
import type { RbdImage } from './rbd-image.js';

async function isNonPrimary(image: RbdImage): Promise<boolean> {
  const features = await image.features();
  // Only mirroring by snapshots has a feature bit for it.
  if (features & RbdFeature.NON_PRIMARY) return true;
  if (!(features & RbdFeature.JOURNALING)) return false;
  const info = Buffer.alloc(MirrorInfo.BYTES);
  if ((await image.call('read the mirroring state of', librbdAdmin().mirrorInfo, info, info.length)) < 0) return false;
  const isCopy = info.readInt32LE(MirrorInfo.STATE) === RBD_MIRROR_ENABLED && info[MirrorInfo.IS_PRIMARY] === 0;
  librbdAdmin().freeMirrorInfo(info);
  return isCopy;
}

/** Ask before the lock is touched: its holder would be rbd-mirror. */
export async function refuseNonPrimary(image: RbdImage): Promise<void> {
  if (!(await isNonPrimary(image))) return;
  throw new BlockgateError(
    Errno.EROFS,
    `${image.label} is a mirrored image that is not the primary, so only rbd-mirror may change it`,
    'Only read it (--read-only), or make it the primary with `rbd mirror image promote`',
  );
}
