/** Ceph knows who has an image open, but not at which snapshot. So Blockgate notes its own uses, on this host. */
import { join } from 'node:path';
import { defaultStateDirectory } from '../../../../gateway/backends/rbd/owner-record.js';
import { HostLocks } from '../../host-locks.js';

const locks = () => new HostLocks(join(defaultStateDirectory(), 'rbd-snapshots.lock'));

/** Returns the function that ends the use. A state folder that cannot be written does not stop a reader. */
export function markSnapshotInUse(identity: string): Promise<() => void> {
  return locks()
    .take(identity, 'shared')
    .catch(() => () => {});
}

export async function isSnapshotInUse(identity: string): Promise<boolean> {
  try {
    return await locks().isTaken(identity);
  } catch {
    return false;
  }
}
