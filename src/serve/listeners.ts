import { createServer, type Server, type Socket } from 'node:net';
import type { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { checkExposure } from './access.js';
import type { GatewayConfig, ListenAddress } from './gateway-config.js';
import { formatAddress, listen, resolveHost } from './listen.js';

/** Throws unless every TCP listener of `config` is one that it may have. */
export async function checkListeners(config: GatewayConfig): Promise<void> {
  for (const address of config.listeners) {
    if ('host' in address) checkExposure(config, await resolveHost(address.host));
  }
}

/** The sockets that NBD clients connect to. */
export class Listeners {
  readonly #listening = new Map<string, { server: Server; bound: ListenAddress }>();

  constructor(private readonly onConnection: (socket: Socket) => void) {}

  get addresses(): ListenAddress[] {
    return [...this.#listening.values()].map(({ bound }) => bound);
  }

  /** Opens the listeners that are new in `config`. `undo` closes them again. */
  async add(config: GatewayConfig, undo: Cleanup): Promise<void> {
    for (const address of config.listeners) {
      const key = formatAddress(address);
      let entry = this.#listening.get(key);
      if (entry === undefined) {
        const server = createServer({ pauseOnConnect: true }, this.onConnection);
        entry = { server, bound: await listen(server, address) };
        server.on('error', (error) => log.warn(`cannot accept a connection on ${key}: ${error.message}`));
        this.#listening.set(key, entry);
        undo.add(() => this.#close(key));
      }
      // An inherited socket shows its address only now.
      if ('host' in entry.bound) checkExposure(config, entry.bound.host);
    }
  }

  /** Closes all other listeners. Their clients stay connected. */
  keepOnly(addresses: ListenAddress[]): void {
    const kept = new Set(addresses.map(formatAddress));
    for (const key of this.#listening.keys()) if (!kept.has(key)) this.#close(key);
  }

  #close(key: string): void {
    this.#listening.get(key)?.server.close();
    this.#listening.delete(key);
  }
}
