import { log } from '../../gateway/log.js';
import { Errno, errnoOf, messageOf } from '../../native/errors.js';
import type { Pool } from '../pools/pool.js';
import { isAbandoned } from '../pools/temporary-names.js';

/** Removes the temporary volumes and snapshots of Blockgates on this host that were killed. */
export async function removeLeftovers(pool: Pool): Promise<void> {
  // A pool that cannot be listed is reported by the work that follows.
  for (const member of await pool.members().catch(() => [])) {
    try {
      if (isAbandoned(member.snapshot ?? member.volume)) await pool.remove(member);
    } catch (error) {
      const isStall = errnoOf(error) === Errno.ETIMEDOUT;
      // A stalled disk would keep the work that follows waiting as long again. In Ceph, other images may be well.
      if (isStall && pool.ref.backend !== 'rbd') throw error;
      log.debug(messageOf(error));
      // Each further one might cost the same wait, and they can go another time.
      if (isStall) return;
    }
  }
}
