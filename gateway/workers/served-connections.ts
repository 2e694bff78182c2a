import type { Address } from '../../native/ffi.js';
import type { HostedVolume } from '../hosting/hosted-volume.js';
import { reactor } from '../io/reactor.js';
import { TlsTransport } from '../io/tls-transport.js';
import { SocketTransport } from '../io/transport.js';
import { Connection, type StreamState } from '../nbd/connection.js';
import type { Session } from '../nbd/session.js';

/** A negotiated connection. Its descriptor and TLS session stay the main thread's to free. */
export interface Negotiated {
  fd: number;
  tlsSession?: Address | undefined;
  session: Session;
  /** For one that comes from another process. It waits for `resume`. */
  stream?: StreamState | undefined;
}

/** How long a client that is being drained has to take its replies. */
const DRAIN_TIMEOUT_MS = 10_000;

/** A worker's NBD connections, by descriptor. */
export class ServedConnections {
  readonly #served = new Map<number, { connection: Connection; volumeId: number }>();

  /** Resolves when the connection has ended: to the fault, if it did not end in order. */
  serve(
    volumeId: number,
    view: ReturnType<HostedVolume['exportView']>,
    { fd, tlsSession, session, stream }: Negotiated,
  ): Promise<string | undefined> {
    const transport = tlsSession === undefined ? new SocketTransport(fd) : new TlsTransport(fd, tlsSession);
    return new Promise((resolve) => {
      const onEnded = (fault: string | undefined) => {
        this.#served.delete(fd);
        resolve(fault);
      };
      const connection = new Connection({ ...view, transport, session, stream, loop: reactor, onEnded });
      this.#served.set(fd, { connection, volumeId });
    });
  }

  cutAllOf(volumeId: number, fault: string): void {
    for (const served of this.#served.values()) if (served.volumeId === volumeId) served.connection.cut(fault);
  }

  end(fd: number, manner: 'drain' | 'retire' | 'abandon'): void {
    const served = this.#served.get(fd);
    served?.connection[manner]();
    setTimeout(() => this.#served.get(fd) === served && served?.connection.cut(), DRAIN_TIMEOUT_MS).unref();
  }

  pause(fds: number[]): Promise<(StreamState | undefined)[]> {
    return Promise.all(fds.map((fd) => this.#served.get(fd)?.connection.pause()));
  }

  resume(): void {
    for (const { connection } of this.#served.values()) connection.resume();
    reactor.announceHangUps();
  }
}
