import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { rbd, uniqueName } from '../../support/ceph.js';
import { defer } from '../../support/scratch.js';

/** An empty namespace in the shared pool, which is emptied and removed with the test. */
export async function scratchNamespace(t) {
  const namespace = uniqueName('pool');
  await rbd(['namespace', 'create', `rbd/${namespace}`]);
  const pool = openPool({ backend: 'rbd', pool: 'rbd', namespace, ceph: {} });
  defer(t, async () => {
    // Snapshots and clones must go before what they depend on, which takes a round for each level.
    for (let round = 0; round < 4; round++) {
      for (const member of (await pool.members()).reverse()) await pool.remove(member).catch(() => {});
    }
    await rbd(['namespace', 'remove', `rbd/${namespace}`]);
  });
  return { pool, source: `rbd:rbd/${namespace}/`, prefix: `rbd/${namespace}/` };
}
