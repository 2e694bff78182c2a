/** Whether a client that is sent here now would be served: the question of a load balancer. */
import { withDeadline } from '../../gateway/deadline.js';
import { messageOf } from '../../native/errors.js';
import { prefixOf, type VolumePlan } from '../serve/catalog.js';
import type { Gateway } from '../serve/gateway.js';
import { listVolumeNames } from '../sources/pool-members.js';

const PATIENCE_MS = 3000;

/** Why the export cannot be used, if so. A pool's volume opens on demand, so being closed is nothing against it. */
function obstacleTo({ volumes }: Gateway, name: string, plan: VolumePlan, isKeptOpen: boolean): string[] {
  if (volumes.open.some((volume) => volume.plan.key === plan.key)) return [];
  const failure = volumes.failureOf(plan);
  if (failure === undefined) return isKeptOpen ? [`the export "${name}" is being opened`] : [];
  return [`the export "${name}" ${volumes.isStandingBy(plan) ? 'is standing by' : 'has failed'}: ${failure}`];
}

/** `name` is that of a pool, or of one of its volumes. Nothing is opened, so no lock is taken. */
async function obstaclesInPools(gateway: Gateway, name: string): Promise<string[] | undefined> {
  const member = await gateway.catalog.find(name);
  if (member !== undefined) return obstacleTo(gateway, name, member.plan, false);
  for (const config of gateway.catalog.configs) {
    if (config.source.kind !== 'pool' || prefixOf(config) !== `${name}/`) continue;
    await listVolumeNames(config.source.pool);
    return [];
  }
  return undefined;
}

/**
 * What keeps the export `name` from being ready; without a name, any single-volume export. None means ready, and
 * undefined that there is no such export.
 */
export async function obstaclesToReadiness(gateway: Gateway, name: string | undefined): Promise<string[] | undefined> {
  if (gateway.isStopping) return ['the gateway is stopping'];
  const asked = gateway.catalog.fixed.filter((each) => name === undefined || each.name === name);
  if (name === undefined || asked.length > 0)
    return asked.flatMap((each) => obstacleTo(gateway, each.name, each.plan, true));
  const tooSlow = () => new Error(`its pool has not answered for ${PATIENCE_MS / 1000} s`);
  return withDeadline(obstaclesInPools(gateway, name), PATIENCE_MS, tooSlow).catch((error) => [
    `the export "${name}" cannot be looked up: ${messageOf(error)}`,
  ]);
}
