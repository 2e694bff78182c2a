import type { PoolRef } from '../names.js';
import type { Pool } from '../pool.js';
import { FolderPool } from './folder-pool.js';
import { LvmPool } from './lvm/lvm-pool.js';
import { RbdPool } from './rbd/rbd-pool.js';
import { ZfsPool } from './zfs/zfs-pool.js';

/** The driver for a pool. It touches nothing until it is asked something, and needs no closing. */
export function openPool(ref: PoolRef): Pool {
  switch (ref.backend) {
    case 'dir':
      return new FolderPool(ref);
    case 'rbd':
      return new RbdPool(ref);
    case 'lvm':
      return new LvmPool(ref);
    case 'zfs':
      return new ZfsPool(ref);
  }
}
