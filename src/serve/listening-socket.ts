import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { createServer, type Server } from 'node:net';
import { descriptorOf } from '../../gateway/io/sockets.js';
import { Errno, errnoOf, systemError } from '../../native/errors.js';
import { duplicate, libc } from '../../native/libc.js';
import { listenAtPath, pathOfSocket } from '../../native/unix-socket.js';
import type { ListenAddress } from './gateway-config.js';
import { checkSocketPath, formatAddress, removeDeadSocket } from './listen.js';

const BACKLOG = 4096;

const REMEDIES: Record<number, string> = {
  [Errno.EADDRINUSE]: 'Stop the program that listens there (`ss -lp` names it), or choose another address',
  [Errno.EADDRNOTAVAIL]: 'Use an address of this host',
  [Errno.EACCES]: 'Check that the folder is writable, or use a port above 1023',
};

/** A listening socket, as one process tells another of it. */
export interface ListenerRecord {
  fd: number;
  /** What was asked for. Absent for a socket that a service manager made, and will clear away. */
  address?: Exclude<ListenAddress, { fd: number }> | undefined;
  /** Absent if it has no name. */
  bound?: Exclude<ListenAddress, { fd: number }> | undefined;
}

const listenError = (errno: number, address: ListenAddress) =>
  systemError(errno, `listen on ${formatAddress(address)}`, REMEDIES[errno]);

/** `listen` itself would ask the primary process for the descriptor, if the program that uses this is in a cluster. */
function acceptFrom(server: Server, fd: number): void {
  (server as unknown as { _listen2(...args: unknown[]): void })._listen2(null, null, null, BACKLOG, duplicate(fd));
}

async function bindPath(address: { path: string }): Promise<ListenerRecord> {
  await checkSocketPath(address.path);
  await removeDeadSocket(address.path);
  const fd = listenAtPath(address.path, BACKLOG);
  if (fd < 0) throw listenError(-fd, address);
  return { fd, address, bound: address };
}

/** Node does the work, with a server that is closed before it can accept anybody. */
async function bindThroughNode(address: Exclude<ListenAddress, { path: string }>): Promise<ListenerRecord> {
  const server = createServer();
  if ('fd' in address) acceptFrom(server, address.fd);
  else server.listen({ ...address, backlog: BACKLOG, exclusive: true });
  await once(server, 'listening').catch((error) => Promise.reject(listenError(errnoOf(error), address)));
  const fd = 'fd' in address ? address.fd : duplicate(descriptorOf(server));
  const [path, tcp] = [pathOfSocket(fd), server.address()];
  server.close();
  const port = typeof tcp === 'object' && tcp?.port !== undefined ? { host: tcp.address, port: tcp.port } : undefined;
  return { fd, address: 'fd' in address ? undefined : address, bound: path === undefined ? port : { path } };
}

/** A socket that listens for as long as any process has it. While no server accepts from it, its clients wait. */
export class ListeningSocket {
  #server: Server | undefined;
  #isClosed = false;

  /** If one of `offered` is what `address` asks for, it is shared, and stays the caller's. */
  static async open(address: ListenAddress, offered: ListenerRecord[] = []): Promise<ListeningSocket> {
    const key = formatAddress(address);
    const same = offered.find((each) =>
      [each.address, each.bound, { fd: each.fd }].some((name) => name !== undefined && formatAddress(name) === key),
    );
    if (same !== undefined) return new ListeningSocket({ ...same, fd: duplicate(same.fd) }, false);
    return new ListeningSocket(await ('path' in address ? bindPath(address) : bindThroughNode(address)), true);
  }

  private constructor(
    readonly record: ListenerRecord,
    /** Whether closing it removes its path. It does not while another process relies on that. */
    public isOwn: boolean,
  ) {}

  /** With the real port in place of 0. */
  get bound(): ListenAddress {
    return this.record.bound ?? { fd: this.record.fd };
  }

  accept(server: Server): void {
    if (this.#server !== undefined || this.#isClosed) return;
    this.#server = server;
    acceptFrom(server, this.record.fd);
  }

  pause(): void {
    this.#server?.close();
    this.#server = undefined;
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.pause();
    if (this.isOwn) removePathOf(this.record);
    libc.close(this.record.fd);
  }
}

export function removePathOf({ address }: ListenerRecord): void {
  try {
    if (address !== undefined && 'path' in address) rmSync(address.path);
  } catch {
    // The next to listen there clears it away.
  }
}
