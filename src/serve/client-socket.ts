import type { Socket } from 'node:net';
import { detachSocket } from '../../gateway/io/sockets.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { unmapAddress } from './access.js';
import { formatAddress } from './listen.js';

/** A client's socket, with what was known of it when it was accepted. */
export interface ClientSocket {
  fd: number;
  /** The client's. Like `localAddress`, undefined on a Unix socket. */
  address?: string | undefined;
  localAddress?: string | undefined;
  label: string;
  connectedAtMs: number;
}

/** Takes the socket out of Node's hands. */
export function takeClientSocket(socket: Socket, deadPeerS: number): ClientSocket {
  const address = unmapAddress(socket.remoteAddress);
  const { localAddress } = socket;
  // A TCP peer that has reset its connection has no address, and must not pass for one on a Unix socket.
  if (address === undefined && localAddress !== undefined) throw new BlockgateError(Errno.ENOTCONN, 'it left at once');
  const label = address === undefined ? 'unix' : formatAddress({ host: address, port: socket.remotePort ?? 0 });
  return { fd: detachSocket(socket, deadPeerS), address, localAddress, label, connectedAtMs: Date.now() };
}
