import { createServer, type Server, type Socket } from 'node:net';
import type { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { messageOf } from '../../native/errors.js';
import { checkExposure } from './access.js';
import type { GatewayConfig, ListenAddress } from './gateway-config.js';
import { formatAddress, listen, resolveHost } from './listen.js';

/** Throws unless every TCP listener of `config` is one that it may have. */
export async function checkListeners(config: GatewayConfig): Promise<void> {
  for (const address of config.listeners) {
    if ('host' in address) checkExposure(config, await resolveHost(address.host));
  }
}

interface Listener {
  address: ListenAddress;
  bound: ListenAddress;
  server: Server;
  /** Connections that came before the configuration that opened this listener took effect. */
  early: Socket[] | undefined;
}

/** The sockets that NBD clients connect to. */
export class Listeners {
  readonly #listening = new Map<string, Listener>();

  constructor(private readonly onConnection: (socket: Socket) => void) {}

  get addresses(): ListenAddress[] {
    return [...this.#listening.values()].map(({ bound }) => bound);
  }

  /** Opens the listeners that are new in `config`. Their clients wait for `commit`; `undo` closes them again. */
  async add(config: GatewayConfig, undo: Cleanup): Promise<void> {
    this.#vacatePorts(config.listeners, undo);
    for (const address of config.listeners) {
      const key = formatAddress(address);
      if (!this.#listening.has(key)) undo.add(() => this.#close(key));
      const { bound } = this.#listening.get(key) ?? (await this.#open(address, []));
      // An inherited socket shows its address only now.
      if ('host' in bound) checkExposure(config, bound.host);
    }
  }

  /** A port cannot move from 127.0.0.1 to 0.0.0.0, say, while the old listener has it. */
  #vacatePorts(wanted: ListenAddress[], undo: Cleanup): void {
    const wantedKeys = new Set(wanted.map(formatAddress));
    const wantedPorts = new Set(wanted.flatMap((address) => ('port' in address ? address.port : [])));
    for (const [key, { address, bound }] of this.#listening) {
      if (wantedKeys.has(key) || !('port' in bound) || !wantedPorts.has(bound.port)) continue;
      this.#close(key);
      undo.add(() => this.#open(address, undefined).catch((error) => log.error(messageOf(error))));
    }
  }

  async #open(address: ListenAddress, early: Socket[] | undefined): Promise<Listener> {
    const key = formatAddress(address);
    const server = createServer({ pauseOnConnect: true });
    const listener: Listener = { address, bound: address, server, early };
    server.on('connection', (socket) => (listener.early ? listener.early.push(socket) : this.onConnection(socket)));
    listener.bound = await listen(server, address);
    server.on('error', (error) => log.warn(`cannot accept a connection on ${key}: ${error.message}`));
    this.#listening.set(key, listener);
    return listener;
  }

  /** Lets the clients of `addresses` in, and closes all other listeners, whose clients stay connected. */
  commit(addresses: ListenAddress[]): void {
    const kept = new Set(addresses.map(formatAddress));
    for (const key of this.#listening.keys()) if (!kept.has(key)) this.#close(key);
    for (const listener of this.#listening.values()) {
      for (const socket of listener.early ?? []) this.onConnection(socket);
      listener.early = undefined;
    }
  }

  #close(key: string): void {
    const listener = this.#listening.get(key);
    listener?.server.close();
    for (const socket of listener?.early ?? []) socket.destroy();
    this.#listening.delete(key);
  }
}
