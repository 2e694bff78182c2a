import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { MIB } from '../../native/memory.js';
import { formatAddress } from '../serve/listen.js';
import { findControlSockets } from './control-sockets.js';
import type { GatewayStatus } from './monitor.js';

const TIMEOUT_MS = 15_000;
const MAX_STATUS_BYTES = 128 * MIB;

type Endpoint = { host: string; port: number } | { path: string };

async function download(endpoint: Endpoint, signal: AbortSignal): Promise<{ code?: number | undefined; body: string }> {
  const target = 'path' in endpoint ? { socketPath: endpoint.path } : endpoint;
  const request = get({ ...target, path: '/status', agent: false, signal });
  const [response] = (await once(request, 'response')) as [IncomingMessage];
  request.on('error', (error) => response.destroy(error));
  let body = '';
  for await (const chunk of response.setEncoding('utf8')) {
    body += chunk;
    if (body.length > MAX_STATUS_BYTES) break;
  }
  return { code: response.statusCode, body };
}

function parseStatus(body: string): GatewayStatus | undefined {
  try {
    const status = JSON.parse(body);
    const lists = [status.listeners, status.pools, status.exports, status.clients, status.health.reasons];
    return lists.every(Array.isArray) ? status : undefined;
  } catch {
    return undefined;
  }
}

export async function fetchStatus(endpoint: Endpoint): Promise<GatewayStatus> {
  const where = formatAddress(endpoint);
  const remedy = 'path' in endpoint ? 'Check that it is not stopped' : "Give the address of the gateway's --http";
  const timeout = AbortSignal.timeout(TIMEOUT_MS);
  const { code, body } = await download(endpoint, timeout).catch((error) => {
    throw systemError(timeout.aborted ? Errno.ETIMEDOUT : errnoOf(error), `ask the gateway at ${where}`, remedy);
  });
  if (code === 403)
    throw new BlockgateError(Errno.EACCES, `the gateway at ${where} refuses this host`, 'Add it to --http-allow there');
  const status = parseStatus(body);
  if (status === undefined) throw new BlockgateError(Errno.EPROTO, `${where} does not answer like a gateway`, remedy);
  return status;
}

/** The status of every gateway on this host. One that does not answer goes to `onFailure`, and hides no other. */
export async function fetchLocalStatuses(onFailure: (error: unknown) => void): Promise<GatewayStatus[]> {
  const ask = (path: string) =>
    fetchStatus({ path }).catch((error) => {
      const hasEnded = errnoOf(error) === Errno.ECONNREFUSED || errnoOf(error) === Errno.ENOENT;
      if (!hasEnded) onFailure(error);
      return [];
    });
  return (await Promise.all((await findControlSockets()).map(ask))).flat().sort((a, b) => a.pid - b.pid);
}
