import type { Socket } from 'node:net';
import { Channel } from '../../gateway/io/channel.js';
import { detachSocket, limitUnacknowledgedTime } from '../../gateway/io/sockets.js';
import type { TlsCredentials, TlsSession } from '../../gateway/io/tls-server.js';
import { TlsTransport } from '../../gateway/io/tls-transport.js';
import { SocketTransport } from '../../gateway/io/transport.js';
import { log } from '../../gateway/log.js';
import { type HandshakeHost, negotiate, type OpenedExport } from '../../gateway/nbd/handshake.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { libc } from '../../native/libc.js';
import { changeHistory } from '../pools/members.js';
import { accessOf, type Peer } from './access.js';
import type { Catalog, Export } from './catalog.js';
import type { ExportConfig, GatewayConfig } from './gateway-config.js';
import { formatAddress } from './listen.js';
import type { OpenVolume } from './open-volume.js';
import type { Volumes } from './volumes.js';

/** The gateway as a client meets it. A reload changes it. */
export interface ServerView {
  readonly config: GatewayConfig;
  readonly catalog: Catalog;
  readonly credentials: TlsCredentials | undefined;
  readonly volumes: Volumes;
  readonly clients: ReadonlySet<NbdClient>;
}

export interface Attachment {
  served: Export;
  volume: OpenVolume;
  readOnly: boolean;
}

/** One NBD connection, as the main thread sees it: it shakes hands, hands the socket to a worker, and frees it. */
export class NbdClient implements HandshakeHost<OpenedExport> {
  readonly peer: Peer;
  readonly label: string;
  readonly connectedAt = new Date();
  /** Set from the moment that it is granted an export to use. */
  attachment: Attachment | undefined;
  readonly #fd: number;
  readonly #channel: Channel;
  #tlsSession: TlsSession | undefined;
  #isHandedOver = false;
  #isDraining = false;

  /** A client that `isSurplus` is told that the gateway is full. */
  constructor(
    socket: Socket,
    private readonly server: ServerView,
    private readonly isSurplus: boolean,
  ) {
    const address = socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, '');
    this.peer = { address, identities: [] };
    this.label = address === undefined ? 'unix' : formatAddress({ host: address, port: socket.remotePort ?? 0 });
    this.#fd = detachSocket(socket, server.config.deadPeerS);
    this.#channel = new Channel(new SocketTransport(this.#fd));
  }

  /** Who the single-writer rule takes this client for. */
  get writerName(): string {
    return this.peer.identities[0] ?? this.peer.address ?? 'a local client';
  }

  /** Resolves when the connection is over and freed. */
  async run(): Promise<void> {
    const timeout = new BlockgateError(Errno.ETIMEDOUT, 'the handshake took too long');
    const timer = setTimeout(() => this.#channel.abort(timeout), this.server.config.handshakeTimeoutMs);
    try {
      const agreement = await negotiate(this).finally(() => clearTimeout(timer));
      if (agreement === undefined) return;
      const { served, volume } = this.attachment as Attachment;
      const fields = { client: this.label, identity: this.peer.identities[0], export: served.name };
      log.info('client connected', fields);
      const handover = { fd: this.#fd, tlsSession: this.#tlsSession?.address, session: agreement.session };
      const ended = volume.worker.rpc.call('serveNbd', volume.id, volume.exportSpec(served), handover);
      this.#isHandedOver = true;
      if (this.#isDraining) this.drain();
      const fault = await ended.finally(() => agreement.opened.release());
      if (fault === undefined) log.info('client disconnected', fields);
      else log.warn(`client dropped: ${fault}`, fields);
    } catch (error) {
      const hasJustLeft = [Errno.ECONNRESET, Errno.EPIPE, Errno.ESHUTDOWN].includes(errnoOf(error));
      log[hasJustLeft ? 'debug' : 'warn'](`client dropped: ${messageOf(error)}`, { client: this.label });
    } finally {
      this.#tlsSession?.free();
      libc.close(this.#fd);
    }
  }

  /** Ends the connection, after the requests that it has begun. */
  readonly drain = (): void => {
    this.#isDraining = true;
    if (this.#isHandedOver) this.attachment?.volume.worker.rpc.notify('drainConnection', this.#fd);
    else this.#channel.abort(new BlockgateError(Errno.ESHUTDOWN, 'the export or the gateway is closing'));
  };

  /** Follows a reload: drains the client if what it was granted no longer holds. */
  review(): void {
    if (this.tls === 'required' && this.#tlsSession === undefined && this.attachment !== undefined) this.drain();
    if (this.attachment === undefined) return;
    const { served, volume, readOnly } = this.attachment;
    const successor = this.server.catalog.successorOf(served);
    const access = successor === undefined ? 'none' : accessOf(successor.config, this.peer);
    if (successor === undefined || access === 'none' || (access === 'read' && !readOnly)) {
      this.drain();
      return;
    }
    this.attachment.served = successor;
    volume.worker.rpc.notify('setLimits', volume.id, served.name, successor.config.limits);
  }

  read(length: number): Promise<Buffer> {
    return this.#channel.read(length);
  }

  write(bytes: Buffer): Promise<void> {
    return this.#channel.write(bytes);
  }

  get tls(): HandshakeHost<OpenedExport>['tls'] {
    const { tls } = this.server.config;
    return tls === undefined ? 'off' : tls.isRequired ? 'required' : 'optional';
  }

  async startTls(): Promise<void> {
    const session = this.server.credentials?.startSession(this.#fd);
    if (session === undefined) throw new BlockgateError(Errno.EPROTO, 'TLS was turned off meanwhile');
    this.#tlsSession = session;
    this.peer.identities = await session.negotiate((events) => this.#channel.waitFor(events));
    this.#channel.transport = new TlsTransport(this.#fd, session.address);
  }

  readonly #mayKnow = (config: ExportConfig) => accessOf(config, this.peer) !== 'none';

  listExports(): Promise<string[]> {
    return this.server.catalog.list(this.#mayKnow);
  }

  async openExport(name: string, purpose: 'describe' | 'serve'): Promise<OpenedExport> {
    try {
      return await this.#open(name, purpose);
    } catch (error) {
      if (purpose === 'serve')
        log.warn(`client refused: ${messageOf(error)}`, { client: this.label, identity: this.peer.identities[0] });
      throw error;
    }
  }

  async #open(name: string, purpose: 'describe' | 'serve'): Promise<OpenedExport> {
    const { catalog, volumes, config } = this.server;
    if (this.isSurplus)
      throw new BlockgateError(
        Errno.EUSERS,
        `the gateway has its ${config.maxConnections} connections`,
        'Try later, or raise its limit',
      );
    const served = await catalog.find(name, this.#mayKnow);
    // The same words for an export that is hidden from this client as for one that does not exist.
    if (served === undefined)
      throw new BlockgateError(Errno.ENOENT, `there is no export named "${name}"`, '`nbdinfo --list` shows the names');
    const volume = await volumes.acquire(served.plan);
    volume.on('closing', this.drain);
    const release = () => {
      this.attachment = undefined;
      volume.off('closing', this.drain).release();
    };
    try {
      await volume.refresh();
      const readOnly = volume.facts.readOnly || accessOf(served.config, this.peer) === 'read';
      if (purpose === 'serve') this.#attach({ served, volume, readOnly });
      return {
        ...changeHistory(served.plan.source),
        name: served.name,
        sizeBytes: volume.facts.sizeBytes,
        readOnly,
        release,
      };
    } catch (error) {
      release();
      throw error;
    }
  }

  #attach(attachment: Attachment): void {
    const { served, volume, readOnly } = attachment;
    if (served.config.singleWriter && !readOnly) {
      for (const { attachment: other, writerName } of this.server.clients) {
        if (other?.volume !== volume || other.readOnly || writerName === this.writerName) continue;
        throw new BlockgateError(
          Errno.EUSERS,
          `"${served.name}" admits one writer, and ${writerName} has it`,
          'Disconnect that client first',
        );
      }
      limitUnacknowledgedTime(this.#fd, this.server.config.deadPeerS);
    }
    this.attachment = attachment;
    // A reload may have come while the volume was opening.
    this.review();
  }
}
