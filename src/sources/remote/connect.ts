import { once } from 'node:events';
import { isIP, Socket } from 'node:net';
import type { Cleanup } from '../../../gateway/cleanup.js';
import { Channel } from '../../../gateway/io/channel.js';
import { detachSocket } from '../../../gateway/io/sockets.js';
import { startClientTls } from '../../../gateway/io/tls-client.js';
import { TlsTransport } from '../../../gateway/io/tls-transport.js';
import { SocketTransport } from '../../../gateway/io/transport.js';
import { type ExportOffer, type ExportRequest, requestExport } from '../../../gateway/nbd/client-handshake.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import { libc } from '../../../native/libc.js';
import { readKeyFile } from '../../text/key-file.js';
import { type NbdTarget, serverOf } from './nbd-uri.js';

const TIMEOUT_S = 30;

/** A negotiated connection, as plain data that a thread can take over. */
export interface OpenedConnection {
  fd: number;
  tlsSession: Address | undefined;
  terms: ExportOffer;
}

export interface ConnectOptions extends Partial<Pick<ExportRequest, 'purpose' | 'infos' | 'wantsAllocation'>> {
  /** How long the server's host may take to accept. The handshake gets longer, since it may open a volume. */
  acceptTimeoutMs?: number;
  /** A TCP server that has vanished from an idle connection is noticed after about this long. */
  deadPeerS?: number;
  signal?: AbortSignal;
}

async function presharedKey({ keyFile, user }: NonNullable<NbdTarget['tls']>) {
  if (keyFile === undefined) return undefined;
  const key = (await readKeyFile(keyFile)).get(user);
  if (key !== undefined) return { user, key };
  throw new BlockgateError(
    Errno.EINVAL,
    `${keyFile} has no key for "${user}"`,
    'Name the user as in nbds://USER@HOST/',
  );
}

async function openSocket(target: NbdTarget, options: ConnectOptions): Promise<number> {
  const { acceptTimeoutMs = TIMEOUT_S * 1000, deadPeerS = TIMEOUT_S, signal } = options;
  // Paused before it connects, so that Node never reads the greeting.
  const socket = new Socket().pause().connect(target.address);
  const giveUp = () => socket.destroy(new BlockgateError(Errno.ETIMEDOUT, 'no answer'));
  let timer = setTimeout(giveUp, TIMEOUT_S * 1000);
  const awaitHost = () => {
    clearTimeout(timer);
    timer = setTimeout(giveUp, acceptTimeoutMs);
  };
  // A slow resolver is not the host's fault.
  if ('host' in target.address && isIP(target.address.host) === 0) socket.once('lookup', awaitHost);
  else awaitHost();
  try {
    await once(socket, 'connect', { signal });
  } catch (error) {
    socket.destroy();
    throw systemError(errnoOf(error), `connect to ${serverOf(target)}`, 'Check the URI, and that the server runs');
  } finally {
    clearTimeout(timer);
  }
  return detachSocket(socket, deadPeerS);
}

/** `cleanup` closes the connection. */
export async function connectTo(
  target: NbdTarget,
  cleanup: Cleanup,
  options: ConnectOptions = {},
): Promise<OpenedConnection> {
  const { exportName: name, tls } = target;
  const { purpose = 'use', infos = [], wantsAllocation, signal } = options;
  const fd = await openSocket(target, options);
  cleanup.add(() => libc.close(fd));
  signal?.throwIfAborted();
  const channel = new Channel(new SocketTransport(fd));
  const giveUp = () =>
    channel.abort(new BlockgateError(Errno.ETIMEDOUT, `${serverOf(target)} does not finish the handshake`));
  const timer = setTimeout(giveUp, TIMEOUT_S * 1000);
  signal?.addEventListener('abort', giveUp);
  let tlsSession: Address | undefined;
  const startTls =
    tls &&
    (async () => {
      tlsSession = await startClientTls(channel, { ...tls, preshared: await presharedKey(tls) }, cleanup);
      channel.transport = new TlsTransport(fd, tlsSession);
    });
  try {
    const terms = await requestExport(channel, { name, purpose, infos, wantsAllocation, startTls });
    return { fd, tlsSession, terms };
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', giveUp);
  }
}
