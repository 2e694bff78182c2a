import type { ChangeHistory } from '../../gateway/nbd/meta-contexts.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { openPool } from '../pools/drivers/open-pool.js';
import { changesSince, olderSnapshots } from '../pools/history.js';
import { type DiskSource, formatSource } from './source.js';

/** Only a snapshot has a history: a volume's changes would be out of date as soon as they were told. */
export function changeHistory(source: DiskSource, identity?: string): ChangeHistory {
  if (source.kind !== 'volume' || source.snapshot === undefined) {
    const refusal = () =>
      new BlockgateError(
        Errno.ENOTSUP,
        `${formatSource(source)} is not a snapshot in a pool, so its changes are not known`,
        'Name a snapshot of an RBD image, a thin LV or a zvol, as SOURCE@SNAP',
      );
    return { olderSnapshots: async () => [], changedSince: () => Promise.reject(refusal()) };
  }
  const pool = openPool(source.pool);
  const member = { volume: source.volume, snapshot: source.snapshot, identity };
  return {
    olderSnapshots: () => olderSnapshots(pool, member),
    changedSince: (older) => changesSince(pool, member, older),
  };
}
