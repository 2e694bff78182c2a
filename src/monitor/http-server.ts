import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { Socket } from 'node:net';
import { unescape as unescapeUrl } from 'node:querystring';
import { log } from '../../gateway/log.js';
import { printableJson } from '../../gateway/printable.js';
import { messageOf } from '../../native/errors.js';
import type { ListeningSocket } from '../serve/listening-socket.js';
import { Lobby } from '../serve/lobby.js';
import type { GatewayStatus, Monitor } from './monitor.js';
import { obstaclesToReadiness } from './readiness.js';

/** Watchers must not use up the descriptors that NBD clients need. */
const MAX_CONNECTIONS = 256;
const DESCRIPTOR_SHARE = 1 / 16;
const IDLE_TIMEOUT_MS = 10_000;

type Answer = [code: number, contentType: string, body: string];

const text = (code: number, line: string): Answer => [code, 'text/plain; charset=utf-8', `${line}\n`];
const json = (code: number, value: unknown): Answer => [
  code,
  'application/json',
  `${printableJson(JSON.stringify(value))}\n`,
];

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

async function readinessPage({ gateway }: Monitor, encodedName: string | undefined): Promise<Answer> {
  const reasons = await obstaclesToReadiness(gateway, encodedName && unescapeUrl(encodedName));
  if (reasons === undefined) return json(404, { ready: false, reasons: ['there is no such export'] });
  return json(reasons.length === 0 ? 200 : 503, { ready: reasons.length === 0, reasons });
}

/** Keeps the connections few, at the cost of those that may not read anything, and then of those that ask nothing. */
function limitConnections(server: Server, admits: (peerAddress: string | undefined) => boolean): void {
  const lobby = new Lobby('HTTP connections', DESCRIPTOR_SHARE);
  const asking = new WeakSet<Socket>();
  server.on('request', ({ socket }, response) => {
    asking.add(socket);
    response.on('close', () => asking.delete(socket));
  });
  server.on('connection', (socket: Socket) => {
    const address = socket.remoteAddress;
    const isAdmitted = admits(address);
    const guest = {
      address,
      get standing() {
        return isAdmitted ? 1 + Number(asking.has(socket)) : 0;
      },
      evict: () => socket.destroy(),
    };
    lobby.makeRoom(MAX_CONNECTIONS);
    lobby.enter(guest);
    socket.on('close', () => lobby.leave(guest));
  });
}

export interface MonitorServer {
  readonly socket: ListeningSocket;
  /** After `socket.pause`. */
  resume(): void;
  close(): void;
}

/** Serves the monitor's pages, read-only, to the peers whose address `admits` accepts. It takes `socket` over. */
export function serveMonitor(
  monitor: Monitor,
  socket: ListeningSocket,
  admits: (peerAddress: string | undefined) => boolean,
): MonitorServer {
  async function answer({ socket, method, url = '' }: IncomingMessage): Promise<Answer> {
    if (!admits(socket.remoteAddress)) return text(403, 'This address is not listed in http-allow.');
    if (method !== 'GET' && method !== 'HEAD') return text(405, 'Everything here is read-only.');
    const path = url.replace(/\/?(\?.*)?$/, '');
    const readiness = /^\/ready(?:\/(.*))?$/.exec(path);
    if (readiness) return readinessPage(monitor, readiness[1]);
    const page = PAGES.get(path);
    return page
      ? page(await monitor.status())
      : text(404, `There are ${[...PAGES.keys()].join(', ')}, /ready and /ready/EXPORT.`);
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
  limitConnections(server, admits);
  server.on('error', (error) => log.warn(`cannot accept an HTTP connection: ${error.message}`));
  const resume = () => socket.accept(server);
  const close = () => {
    socket.close();
    server.closeAllConnections();
  };
  resume();
  return { socket, resume, close };
}
