/** Who may read the monitor. It names every export and every client, so it is guarded more closely than NBD. */
import { BlockgateError, Errno } from '../../native/errors.js';
import { isInNetworks, isLoopback, unmapAddress } from '../serve/access.js';
import type { GatewayConfig } from '../serve/gateway-config.js';
import { resolveHost } from '../serve/listen.js';

export interface HttpConfig {
  address: { host: string; port: number };
  /** The networks besides loopback that may read it. */
  allow: string[] | undefined;
}

/** Whether anybody could list all exports over NBD anyway, and the operator has accepted that. */
function hasNoSecrets({ insecure, tls, exports }: GatewayConfig): boolean {
  return insecure && tls?.isRequired !== true && exports.every(({ allow }) => allow === undefined);
}

export function mayWatch(gateway: GatewayConfig, allow: HttpConfig['allow'], peerAddress: string | undefined): boolean {
  if (peerAddress === undefined) return false;
  if (isLoopback(peerAddress)) return true;
  return allow === undefined ? hasNoSecrets(gateway) : isInNetworks(allow, unmapAddress(peerAddress));
}

export async function checkHttpExposure(gateway: GatewayConfig, { address, allow }: HttpConfig): Promise<void> {
  const host = await resolveHost(address.host);
  if (isLoopback(host) || allow !== undefined || hasNoSecrets(gateway)) return;
  throw new BlockgateError(
    Errno.EACCES,
    `HTTP on ${host} would tell anybody on the network of all exports and clients`,
    'List who may read it with --http-allow, or keep it on 127.0.0.1',
  );
}
