import { createServer, type Server, type Socket } from 'node:net';
import type { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { messageOf } from '../../native/errors.js';
import { checkExposure } from './access.js';
import type { GatewayConfig, ListenAddress } from './gateway-config.js';
import { formatAddress, resolveHost } from './listen.js';
import { type ListenerRecord, ListeningSocket, removePathOf } from './listening-socket.js';

/** Throws unless every TCP listener of `config` is one that it may have. */
export async function checkListeners(config: GatewayConfig): Promise<void> {
  for (const address of config.listeners) {
    if ('host' in address) checkExposure(config, await resolveHost(address.host));
  }
}

interface Listener {
  address: ListenAddress;
  socket: ListeningSocket;
  server: Server;
}

/** The sockets that NBD clients connect to. */
export class Listeners {
  readonly #listening = new Map<string, Listener>();
  #isPaused = false;

  constructor(private readonly onConnection: (socket: Socket) => void) {}

  get addresses(): ListenAddress[] {
    return this.#sockets.map(({ bound }) => bound);
  }

  get records(): ListenerRecord[] {
    return this.#sockets.map(({ record }) => record);
  }

  get #sockets(): ListeningSocket[] {
    return [...this.#listening.values()].map(({ socket }) => socket);
  }

  /**
   * Opens the listeners that are new in `config`, or shares those that a predecessor has `offered`. Their clients wait
   * for `commit`; `undo` closes them again.
   */
  async add(config: GatewayConfig, undo: Cleanup, offered?: ListenerRecord[]): Promise<void> {
    this.#vacatePorts(config.listeners, undo);
    for (const address of config.listeners) {
      const key = formatAddress(address);
      if (!this.#listening.has(key)) undo.add(() => this.#close(key));
      const { bound } = (this.#listening.get(key) ?? (await this.#open(address, offered))).socket;
      // An inherited socket shows its address only now.
      if ('host' in bound) checkExposure(config, bound.host);
    }
  }

  /** A port cannot move from 127.0.0.1 to 0.0.0.0, say, while the old listener has it. */
  #vacatePorts(wanted: ListenAddress[], undo: Cleanup): void {
    const wantedKeys = new Set(wanted.map(formatAddress));
    const wantedPorts = new Set(wanted.flatMap((address) => ('port' in address ? address.port : [])));
    const reopen = async (address: ListenAddress) => {
      const { socket, server } = await this.#open(address);
      socket.accept(server);
    };
    for (const [key, { address, socket }] of this.#listening) {
      if (wantedKeys.has(key) || !('port' in socket.bound) || !wantedPorts.has(socket.bound.port)) continue;
      this.#close(key);
      undo.add(() => reopen(address).catch((error) => log.error(messageOf(error))));
    }
  }

  async #open(address: ListenAddress, offered?: ListenerRecord[]): Promise<Listener> {
    const key = formatAddress(address);
    const server = createServer({ pauseOnConnect: true }, this.onConnection);
    server.on('error', (error) => log.warn(`cannot accept a connection on ${key}: ${error.message}`));
    const listener = { address, socket: await ListeningSocket.open(address, offered), server };
    this.#listening.set(key, listener);
    return listener;
  }

  /** Lets the clients of `addresses` in, and closes all other listeners, whose clients stay connected. */
  commit(addresses: ListenAddress[]): void {
    const kept = new Set(addresses.map(formatAddress));
    for (const key of this.#listening.keys()) if (!kept.has(key)) this.#close(key);
    if (!this.#isPaused) this.resume();
  }

  /** New clients wait in the kernel until `resume`. */
  pause(): void {
    this.#isPaused = true;
    for (const socket of this.#sockets) socket.pause();
  }

  resume(): void {
    this.#isPaused = false;
    for (const { socket, server } of this.#listening.values()) socket.accept(server);
  }

  /** They are a successor's now, with their paths. */
  leave(): void {
    for (const socket of this.#sockets) socket.isOwn = false;
    this.commit([]);
  }

  /** The predecessor has left. Of what it `offered`, the paths that were not wanted go. */
  own(offered: ListenerRecord[]): void {
    for (const socket of this.#sockets) socket.isOwn = true;
    const kept = new Set(this.addresses.map(formatAddress));
    for (const record of offered) if (record.bound && !kept.has(formatAddress(record.bound))) removePathOf(record);
  }

  #close(key: string): void {
    this.#listening.get(key)?.socket.close();
    this.#listening.delete(key);
  }
}
