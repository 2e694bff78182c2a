import { BlockgateError, Errno } from '../../native/errors.js';
import type { PoolRef } from '../source.js';
import { FolderPool } from './folder-pool.js';
import type { Pool } from './pool.js';
import { RbdPool } from './rbd/rbd-pool.js';

/** The driver for a pool. It touches nothing until it is asked something, and needs no closing. */
export function openPool(ref: PoolRef): Pool {
  switch (ref.backend) {
    case 'dir':
      return new FolderPool(ref);
    case 'rbd':
      return new RbdPool(ref);
    default:
      throw new BlockgateError(Errno.ENOTSUP, `${ref.backend}: sources are not supported`);
  }
}
