/** What serving needs to know of pools. */
import type { ChangeHistory } from '../../gateway/nbd/meta-contexts.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { DiskSource, PoolRef, VolumeSource } from '../source.js';

const unsupported = () => new BlockgateError(Errno.ENOTSUP, 'pools are not supported');

/** Every `volume` and `volume@snapshot` of a pool, as of now. Rejects if the pool cannot be reached. */
export async function listMembers(_pool: PoolRef): Promise<string[]> {
  throw unsupported();
}

/** The member that a client names, if it exists. No name reaches outside the pool. */
export async function findMember(_pool: PoolRef, _name: string): Promise<VolumeSource | undefined> {
  throw unsupported();
}

export function changeHistory(_source: DiskSource): ChangeHistory {
  return { olderSnapshots: async () => [], changedSince: () => Promise.reject(unsupported()) };
}
