import { homedir } from 'node:os';
import { join } from 'node:path';
import { CephClient, type CephOptions } from '../../gateway/backends/rbd/ceph-client.js';
import { librados } from '../../native/librados.js';
import { librbd } from '../../native/librbd.js';
import { exists } from '../host/paths.js';
import { openPool } from '../pools/drivers/open-pool.js';
import { rbdPoolNames } from '../pools/drivers/rbd/cluster-reports.js';
import { attempt, type Check, passed } from './check.js';
import { examineFencing } from './fencing-check.js';

async function isConfigured(ceph: CephOptions): Promise<boolean> {
  const { CEPH_CONF, CEPH_ARGS } = process.env;
  const usualFiles = ['/etc/ceph/ceph.conf', join(homedir(), '.ceph/ceph.conf'), 'ceph.conf'];
  if ([CEPH_CONF, CEPH_ARGS, ...Object.values(ceph)].some(Boolean)) return true;
  return (await Promise.all(usualFiles.map((path) => exists(path).catch(() => false)))).includes(true);
}

async function checkPools(ceph: CephOptions, names: string[]): Promise<Check[]> {
  const poolOf = (pool: string) => openPool({ backend: 'rbd', pool, namespace: '', ceph });
  if (names[0] === undefined) {
    const remedy = 'Make one with `ceph osd pool create rbd && rbd pool init rbd`';
    return [{ subject: 'Ceph pools', status: 'warn', detail: 'none is meant for RBD', remedy }];
  }
  // The monitors admit a key whose caps give it nothing on the OSDs, so each pool is read from.
  const read = (name: string) =>
    attempt(`rbd:${name}/`, 'info', async () => `${(await poolOf(name).members()).length} images and snapshots`);
  const reading = Promise.all(names.map(read));
  const { status, reasons } = await poolOf(names[0]).health();
  const health: Check =
    status === 'ok'
      ? passed('Ceph health', 'the cluster is well')
      : { subject: 'Ceph health', status, detail: reasons.join('; '), remedy: 'See `ceph health detail`' };
  if (status === 'error') return [health];
  const pools = await reading;
  // A user is often confined to some pools, but one who can read none cannot serve anything.
  const isShutOut = pools.every((pool) => pool.status !== 'ok');
  return [health, ...pools.map((pool): Check => (isShutOut ? { ...pool, status: 'error' } : pool))];
}

export async function checkCeph(ceph: CephOptions): Promise<Check[]> {
  const isUsed = await isConfigured(ceph);
  const load = () => librados() && librbd() && 'librados and librbd load';
  const libraries = await attempt('Ceph libraries', isUsed ? 'error' : 'info', load);
  if (!isUsed) {
    const remedy = 'For rbd: sources, point --conf or CEPH_CONF at your ceph.conf';
    return [libraries, { subject: 'Ceph cluster', status: 'info', detail: 'none is configured', remedy }];
  }
  if (libraries.status !== 'ok') return [libraries];
  let poolNames: string[] = [];
  const cluster = await attempt('Ceph cluster', 'error', async () => {
    const client = await CephClient.share(ceph);
    const detail = `reached ${client.clusterId} as ${client.userName}`;
    poolNames = await rbdPoolNames(client).finally(() => client.close());
    return detail;
  });
  if (cluster.status !== 'ok') return [libraries, cluster];
  const fencing = attempt('Ceph fencing', 'warn', () => examineFencing(ceph));
  const pools = await checkPools(ceph, poolNames);
  return [libraries, cluster, await fencing, ...pools];
}
