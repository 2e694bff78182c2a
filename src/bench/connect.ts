import { once } from 'node:events';
import { Socket } from 'node:net';
import type { Cleanup } from '../../gateway/cleanup.js';
import { Channel } from '../../gateway/io/channel.js';
import { detachSocket } from '../../gateway/io/sockets.js';
import { startClientTls } from '../../gateway/io/tls-client.js';
import { TlsTransport } from '../../gateway/io/tls-transport.js';
import { SocketTransport } from '../../gateway/io/transport.js';
import type { ClientTerms } from '../../gateway/nbd/client-device.js';
import { requestExport } from '../../gateway/nbd/client-handshake.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { libc } from '../../native/libc.js';
import { formatAddress } from '../serve/listen.js';
import { readKeyFile } from '../text/key-file.js';
import type { NbdTarget } from './nbd-uri.js';

const TIMEOUT_S = 30;

/** A negotiated connection, as plain data that a thread can take over. */
export interface OpenedConnection {
  fd: number;
  tlsSession: Address | undefined;
  terms: ClientTerms;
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

export async function connectTo({ address, exportName, tls }: NbdTarget, cleanup: Cleanup): Promise<OpenedConnection> {
  // Paused before it connects, so that Node never reads the greeting.
  const socket = new Socket().pause().connect(address);
  const signal = AbortSignal.timeout(TIMEOUT_S * 1000);
  await once(socket, 'connect', { signal }).catch((error) => {
    socket.destroy();
    throw systemError(
      signal.aborted ? Errno.ETIMEDOUT : errnoOf(error),
      `connect to ${formatAddress(address)}`,
      'Check the URI, and that the server runs',
    );
  });
  const fd = detachSocket(socket, TIMEOUT_S);
  cleanup.add(() => libc.close(fd));
  const channel = new Channel(new SocketTransport(fd));
  const timeout = new BlockgateError(Errno.ETIMEDOUT, `${formatAddress(address)} does not finish the handshake`);
  const timer = setTimeout(() => channel.abort(timeout), TIMEOUT_S * 1000);
  let tlsSession: Address | undefined;
  const startTls =
    tls &&
    (async () => {
      tlsSession = await startClientTls(channel, { ...tls, preshared: await presharedKey(tls) }, cleanup);
      channel.transport = new TlsTransport(fd, tlsSession);
    });
  const terms = await requestExport(channel, exportName, startTls).finally(() => clearTimeout(timer));
  return { fd, tlsSession, terms };
}
