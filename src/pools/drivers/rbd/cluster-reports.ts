/** What Ceph's monitors say of the cluster and its pools. */
import type { CephClient } from '../../../../gateway/backends/rbd/ceph-client.js';
import type { Finding } from '../../health.js';
import type { PoolSpace } from '../../pool.js';

interface Usage {
  stats: { total_bytes: number };
  pools: { name: string; stats: { stored: number; max_avail: number } }[];
}

interface HealthReport {
  checks: Record<string, { severity: string; summary: { message: string }; muted?: boolean }>;
}

interface OsdMap {
  osds: { osd: number; up: number; in: number }[];
  pools: { pool_name: string; flags_names: string; application_metadata: Record<string, unknown> }[];
}

const osdMapOf = (client: CephClient) => client.monitorCommand({ prefix: 'osd dump' }) as Promise<OsdMap>;

export async function rbdPoolNames(client: CephClient): Promise<string[]> {
  const { pools } = await osdMapOf(client);
  const mayHoldImages = (applications: string[]) => applications.length === 0 || applications.includes('rbd');
  return pools.filter((pool) => mayHoldImages(Object.keys(pool.application_metadata))).map((pool) => pool.pool_name);
}

export async function poolSpace(client: CephClient, poolName: string): Promise<PoolSpace> {
  const usage = (await client.monitorCommand({ prefix: 'df' })) as Usage;
  const stats = usage.pools.find(({ name }) => name === poolName)?.stats;
  if (stats === undefined || usage.stats.total_bytes === 0) {
    return { note: 'Ceph has no usage figures for this pool: they come from its manager (ceph-mgr)' };
  }
  return { capacityBytes: usage.stats.total_bytes, allocatedBytes: stats.stored, availableBytes: stats.max_avail };
}

/** The monitors' health misses a stopped OSD while no manager runs, so the OSD map is read as well. */
export async function clusterFindings(client: CephClient, poolName: string): Promise<Finding[]> {
  const { checks } = (await client.monitorCommand({ prefix: 'health' })) as HealthReport;
  const findings = Object.values(checks)
    .filter(({ muted }) => !muted)
    .map(
      ({ severity, summary }): Finding => ({
        status: severity === 'HEALTH_ERR' ? 'error' : 'warn',
        reason: `Ceph: ${summary.message}`,
      }),
    );
  const { osds, pools } = await osdMapOf(client);
  const down = osds.filter((osd) => osd.in && !osd.up).map(({ osd }) => `osd.${osd}`);
  if (!osds.some(({ up }) => up)) findings.push({ status: 'error', reason: 'Ceph: no OSD is up' });
  else if (down.length > 0) findings.push({ status: 'warn', reason: `Ceph: down: ${down.join(', ')}` });
  const flags = pools.find((pool) => pool.pool_name === poolName)?.flags_names.split(',');
  if (flags === undefined) findings.push({ status: 'error', reason: `Ceph has no pool ${poolName}` });
  else if (flags.includes('full')) findings.push({ status: 'error', reason: `the Ceph pool ${poolName} is full` });
  return findings;
}
