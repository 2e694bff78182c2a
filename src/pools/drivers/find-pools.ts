import type { CephOptions } from '../../../gateway/backends/rbd/ceph-client.js';
import type { PoolRef } from '../names.js';
import { findVolumeGroups } from './lvm/lvm-pool.js';
import { findRbdPools } from './rbd/rbd-pool.js';
import { findZpools } from './zfs/zfs-pool.js';

/** How each backend that keeps a list of its pools is asked for it. */
export const POOL_FINDERS = {
  rbd: findRbdPools,
  lvm: findVolumeGroups,
  zfs: findZpools,
} satisfies Record<string, (ceph: CephOptions) => Promise<PoolRef[]>>;
