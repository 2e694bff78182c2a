/** Ceph knows who has an image open, but not at which snapshot. So Blockgate notes its own uses, on this host. */
import { join } from 'node:path';
import type { CephClient } from '../../../gateway/devices/rbd/ceph-client.js';
import { defaultStateDirectory } from '../../../gateway/devices/rbd/owner-record.js';
import { HostLocks } from '../host-locks.js';

const locks = () => new HostLocks(join(defaultStateDirectory(), 'rbd-snapshots.lock'));

/** Returns the function that ends the use. A state folder that cannot be written does not stop a reader. */
export function markSnapshotInUse(client: CephClient, label: string): Promise<() => void> {
  return locks()
    .take(`${client.clusterId} ${label}`, 'shared')
    .catch(() => () => {});
}

export function isSnapshotInUse(client: CephClient, label: string): boolean {
  try {
    return locks().isTaken(`${client.clusterId} ${label}`);
  } catch {
    return false;
  }
}
