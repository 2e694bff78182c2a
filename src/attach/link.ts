import { Cleanup } from '../../gateway/cleanup.js';
import { HANG_UP, reactor } from '../../gateway/io/reactor.js';
import { createSocketPair } from '../../gateway/io/sockets.js';
import { TlsTransport } from '../../gateway/io/tls-transport.js';
import { SocketTransport } from '../../gateway/io/transport.js';
import type { ExportOffer } from '../../gateway/nbd/client-handshake.js';
import { Info } from '../../gateway/nbd/protocol.js';
import { libc } from '../../native/libc.js';
import { dropUnsentAtClose, tcpSocketName, unacknowledgedTries } from '../../native/tcp-socket.js';
import { connectTo, type OpenedConnection } from '../sources/remote/connect.js';
import type { NbdTarget } from '../sources/remote/nbd-uri.js';
import { relay } from './relay.js';

/** One way to reach the volume. */
export interface Route {
  /** What messages call it. */
  label: string;
  nbd: NbdTarget;
  /** Its server runs in this process. */
  isOwn?: boolean;
}

const CONNECTING = {
  infos: [Info.IDENTITY, Info.DESCRIPTION, Info.BLOCK_SIZE],
  // TCP would wait ever longer between its tries, and so miss a host's return.
  acceptTimeoutMs: 2000,
  deadPeerS: 6,
};
/** On a local network, these take a second and a half. */
const TRIES_OF_AN_UNREACHABLE_HOST = 3;

/** What the server would offer now. */
export function probe({ nbd }: Route, signal: AbortSignal): Promise<ExportOffer> {
  return Cleanup.always(
    async (cleanup) => (await connectTo(nbd, cleanup, { ...CONNECTING, purpose: 'describe', signal })).terms,
  );
}

/** A negotiated connection, in a form that the kernel can take. */
export class Link {
  readonly offer: ExportOffer;
  /** For the kernel: the connection itself or, with TLS, a socket that is relayed to it. Valid while it `isOpen`. */
  readonly kernelFd: number;
  /** Whether its I/O passes through this process. */
  readonly needsProcess: boolean;
  /** Of a TCP socket that the kernel keeps if this process dies. */
  readonly socketName: string | undefined;
  isOpen = true;
  onClose = () => {};
  readonly #serverFd: number;
  readonly #stop: () => void;

  static open(route: Route, signal: AbortSignal): Promise<Link> {
    return Cleanup.onFailure(
      async (cleanup) => new Link(route, await connectTo(route.nbd, cleanup, { ...CONNECTING, signal }), cleanup),
    );
  }

  private constructor(
    readonly route: Route,
    { fd, tlsSession, terms }: OpenedConnection,
    private readonly cleanup: Cleanup,
  ) {
    this.offer = terms;
    this.#serverFd = fd;
    this.needsProcess = tlsSession !== undefined || route.isOwn === true;
    // A write that arrived late could land on a newer one, which has gone through the next link.
    dropUnsentAtClose(fd);
    if (tlsSession === undefined) {
      this.kernelFd = fd;
      this.socketName = tcpSocketName(fd);
      reactor.watch(fd, HANG_UP, { onReady: () => this.close() });
      this.#stop = () => reactor.unwatch(fd);
      return;
    }
    const [kernelFd, relayFd] = createSocketPair();
    for (const each of [kernelFd, relayFd]) cleanup.add(() => libc.close(each));
    this.kernelFd = kernelFd;
    this.#stop = relay(new SocketTransport(relayFd), new TlsTransport(fd, tlsSession), () => this.close());
  }

  /** Whether the server's host has stopped acknowledging. A server that is only slow still does. */
  get isUnreachable(): boolean {
    return this.isOpen && unacknowledgedTries(this.#serverFd) >= TRIES_OF_AN_UNREACHABLE_HOST;
  }

  /** Ends the connection, for the kernel too. */
  close(): void {
    if (!this.isOpen) return;
    new SocketTransport(this.kernelFd).end();
    this.leave();
  }

  /** Lets go of the connection. Unless it is relayed, the kernel goes on using it. */
  leave(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.#stop();
    reactor.yieldToNode();
    void this.cleanup.run();
    this.onClose();
  }
}
