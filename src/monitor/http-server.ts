import { createServer, type IncomingMessage } from 'node:http';
import { log } from '../../gateway/log.js';
import { messageOf } from '../../native/errors.js';
import type { ListenAddress } from '../serve/gateway-config.js';
import { listen } from '../serve/listen.js';
import type { GatewayStatus, Monitor } from './monitor.js';

/** Watchers must not use up the descriptors that NBD clients need. */
const MAX_CONNECTIONS = 256;
const IDLE_TIMEOUT_MS = 10_000;

type Answer = [code: number, contentType: string, body: string];

const text = (code: number, line: string): Answer => [code, 'text/plain; charset=utf-8', `${line}\n`];
const json = (code: number, value: unknown): Answer => [code, 'application/json', `${JSON.stringify(value)}\n`];

const PAGES = new Map<string, (status: GatewayStatus) => Answer | Promise<Answer>>([
  ['/health', ({ health }) => json(health.status === 'error' ? 503 : 200, health)],
  ['/status', (status) => json(200, status)],
  [
    '/metrics',
    async (status) => {
      const { formatMetrics, METRICS_CONTENT_TYPE } = await import('./metrics.js');
      return [200, METRICS_CONTENT_TYPE, await formatMetrics(status, status.health)];
    },
  ],
]);

export interface MonitorServer {
  address: ListenAddress;
  close(): void;
}

/** Serves the monitor's pages, read-only, to the peers whose address `admits` accepts. */
export async function serveMonitor(
  monitor: Monitor,
  address: ListenAddress,
  admits: (peerAddress: string | undefined) => boolean,
): Promise<MonitorServer> {
  async function answer({ socket, method, url = '' }: IncomingMessage): Promise<Answer> {
    if (!admits(socket.remoteAddress)) return text(403, 'This address is not listed in http-allow.');
    if (method !== 'GET' && method !== 'HEAD') return text(405, 'Everything here is read-only.');
    const page = PAGES.get(url.replace(/\/?(\?.*)?$/, ''));
    return page ? page(await monitor.status()) : text(404, `There are ${[...PAGES.keys()].join(', ')}.`);
  }

  const limits = { requestTimeout: IDLE_TIMEOUT_MS, connectionsCheckingInterval: IDLE_TIMEOUT_MS };
  const server = createServer(limits, async (request, response) => {
    const [code, contentType, body] = await answer(request).catch((error) => {
      log.error(`cannot answer over HTTP: ${messageOf(error)}`);
      return text(500, "See the gateway's log.");
    });
    response
      .writeHead(code, { 'content-type': contentType, 'cache-control': 'no-store', allow: 'GET, HEAD' })
      .end(body);
  });
  server.maxConnections = MAX_CONNECTIONS;
  const bound = await listen(server, address);
  server.on('error', (error) => log.warn(`cannot accept an HTTP connection: ${error.message}`));
  return { address: bound, close: () => server.close().closeAllConnections() };
}
