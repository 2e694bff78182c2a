/** What the log says of a client that the `allow` rules keep out. The client itself is told none of it. */
import { accessOf, isInNetworks, type Peer } from './access.js';
import { type Catalog, isPool, prefixOf } from './catalog.js';
import type { AccessRule } from './gateway-config.js';

function unmetDemand({ networks, identities = [] }: AccessRule, peer: Peer): string {
  if (networks !== undefined && !isInNetworks(networks, peer.address))
    return `wants it to come from ${networks.join(' or ')}, not ${peer.address ?? 'a Unix socket'}`;
  return `wants the identity ${identities.join(' or ')}, and it has proved ${peer.identities[0] ?? 'none'}`;
}

/** Undefined unless `name` may mean something that is hidden from `peer`. It asks no storage, so takes no time. */
export function explainHidden(catalog: Catalog, name: string, peer: Peer): string | undefined {
  const hidden = catalog.configs.filter((config) => accessOf(config, peer) === 'none');
  const meansOnlyVolume = name === '' && catalog.fixed.every(({ config }) => hidden.includes(config));
  const config =
    hidden.find((each) => !isPool(each) && (each.name === name || meansOnlyVolume)) ??
    hidden.find((each) => isPool(each) && name !== '' && name.startsWith(prefixOf(each)));
  if (config === undefined) return undefined;
  const subject = isPool(config) ? `the pool that would hold "${name}"` : `the export "${config.name}"`;
  const demands = (config.allow ?? []).map((rule, index) => `rule ${index + 1} ${unmetDemand(rule, peer)}`);
  return `no allow rule of ${subject} admits it: ${demands.join('; ') || 'the list is empty'}`;
}
