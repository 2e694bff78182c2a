import type { Socket } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import { Channel } from '../../gateway/io/channel.js';
import { detachSocket, limitUnacknowledgedTime } from '../../gateway/io/sockets.js';
import type { TlsCredentials, TlsSession } from '../../gateway/io/tls-server.js';
import { TlsTransport } from '../../gateway/io/tls-transport.js';
import { SocketTransport } from '../../gateway/io/transport.js';
import { log } from '../../gateway/log.js';
import { type HandshakeHost, negotiate, type OpenedExport } from '../../gateway/nbd/handshake.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { libc } from '../../native/libc.js';
import { accessOf, findExposed, type Peer, ruleNumberFor, unmapAddress } from './access.js';
import type { Catalog, Export } from './catalog.js';
import { exportIdentity } from './export-identity.js';
import type { ExportConfig, GatewayConfig } from './gateway-config.js';
import { formatAddress } from './listen.js';
import type { Guest, Lobby } from './lobby.js';
import type { OpenVolume } from './open-volume.js';
import { explainHidden } from './refusal-reasons.js';
import type { Volumes } from './volumes.js';

/** The gateway as a client meets it. A reload changes it. */
export interface ServerView {
  readonly config: GatewayConfig;
  readonly catalog: Catalog;
  readonly credentials: TlsCredentials | undefined;
  readonly volumes: Volumes;
  readonly clients: ReadonlySet<ServedClient>;
  /** The clients that have an assignment. Only these count against the limit on connections. */
  readonly admitted: Set<ServedClient>;
  /** The clients that are shaking hands. */
  readonly lobby: Lobby;
}

export interface Assignment {
  served: Export;
  volume: OpenVolume;
  readOnly: boolean;
}

/** The same words for an export that is hidden from a client as for one that does not exist. */
class UnknownExport extends BlockgateError {
  constructor(name: string) {
    super(Errno.ENOENT, `there is no export named "${name}"`, '`nbdinfo --list` shows the names');
  }
}

/** A lost volume writes nothing any more, and an overlay keeps its writes to itself. */
function writeToSameDisk(one: OpenVolume, other: OpenVolume): boolean {
  const reachesDisk = ({ isLost, plan }: OpenVolume) => !isLost && !plan.hasOverlay;
  return (
    one === other || (reachesDisk(one) && reachesDisk(other) && isDeepStrictEqual(one.plan.source, other.plan.source))
  );
}

/** One NBD connection, as the main thread sees it: it shakes hands, hands the socket to a worker, and frees it. */
export class ServedClient implements HandshakeHost<OpenedExport>, Guest {
  readonly peer: Peer;
  readonly label: string;
  readonly connectedAt = new Date();
  /** Set from the moment that it is granted an export to use. */
  assignment: Assignment | undefined;
  readonly #fd: number;
  readonly #channel: Channel;
  /** Undefined on a Unix socket. */
  readonly #localAddress: string | undefined;
  #tlsSession: TlsSession | undefined;
  /** The configuration under which its assignment was last found in order. */
  #reviewedConfig: GatewayConfig | undefined;
  #handshakeLeftMs: number;
  #isAwaited = false;
  #lastRefusal: string | undefined;
  #isHandedOver = false;
  #isDraining = false;

  constructor(
    socket: Socket,
    private readonly server: ServerView,
  ) {
    const address = unmapAddress(socket.remoteAddress);
    this.#localAddress = socket.localAddress;
    // A TCP peer that has reset its connection has no address, and must not pass for one on a Unix socket.
    if (address === undefined && this.#localAddress !== undefined)
      throw new BlockgateError(Errno.ENOTCONN, 'it left at once');
    this.peer = { address, identities: [] };
    this.label = address === undefined ? 'unix' : formatAddress({ host: address, port: socket.remotePort ?? 0 });
    this.#handshakeLeftMs = server.config.handshakeTimeoutMs;
    this.#fd = detachSocket(socket, server.config.deadPeerS);
    this.#channel = new Channel(new SocketTransport(this.#fd));
  }

  /** Who the single-writer rule takes this client for. */
  get writerName(): string {
    return this.peer.identities[0] ?? this.peer.address ?? 'a local client';
  }

  get isEncrypted(): boolean {
    return this.#channel.transport instanceof TlsTransport;
  }

  get address(): string | undefined {
    return this.peer.address;
  }

  get standing(): number | undefined {
    return this.#isAwaited ? Math.min(this.peer.identities.length, 1) : undefined;
  }

  evict(): void {
    this.#channel.abort(new BlockgateError(Errno.ESHUTDOWN, 'it had to make way for another handshake'));
  }

  /** Resolves when the connection is over and freed. */
  async run(): Promise<void> {
    const { lobby } = this.server;
    lobby.enter(this);
    try {
      const agreement = await negotiate(this).finally(() => lobby.leave(this));
      if (agreement === undefined) return;
      const { served, volume, readOnly } = this.assignment as Assignment;
      const fields = { client: this.label, identity: this.peer.identities[0], export: served.name };
      log.info('client connected', { readOnly, rule: ruleNumberFor(served.config, this.peer), ...fields });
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
    if (this.#isHandedOver) this.assignment?.volume.worker.rpc.notify('drainConnection', this.#fd);
    else this.#channel.abort(new BlockgateError(Errno.ESHUTDOWN, 'the export or the gateway is closing'));
  };

  /** Follows a reload: drains the client if what it was granted no longer holds. */
  review(): void {
    if (this.#isDraining) return;
    const objection = this.#objectToConnection() ?? (this.assignment && this.#renew(this.assignment));
    if (objection === undefined) return;
    log.info(`draining a client: ${objection}`, { client: this.label, export: this.assignment?.served.name });
    this.drain();
  }

  #objectToConnection(): string | undefined {
    const { config, credentials } = this.server;
    if (this.isEncrypted && credentials !== undefined) {
      if (this.#tlsSession?.isRejectedBy(credentials)) return 'its credentials are no longer accepted';
    }
    if (this.assignment !== undefined)
      return this.tls === 'required' && !this.isEncrypted ? 'TLS is required now' : undefined;
    // Exports may have lost their protection along with the listener that this client came through.
    return this.#localAddress !== undefined && findExposed(config, this.#localAddress)
      ? 'its listener is gone'
      : undefined;
  }

  /** Carries an assignment over to the current configuration, or says why that cannot be. */
  #renew(assignment: Assignment): string | undefined {
    const { volume, readOnly } = assignment;
    const successor = this.server.catalog.successorOf(assignment.served);
    if (successor === undefined) return 'its export was removed, or must be opened anew';
    const access = accessOf(successor.config, this.peer);
    if (access === 'none' || (access === 'read' && !readOnly))
      return `it has lost its access: ${access === 'none' ? 'no allow rule admits it' : 'it may only read now'}`;
    assignment.served = successor;
    // Clients are reviewed in the order of their arrival, so the earliest writer stays.
    const rival = this.#rivalWriter(assignment, (other) => other.#reviewedConfig === this.server.config);
    if (rival !== undefined) return `its export admits one writer, and ${rival.writerName} has it`;
    this.#reviewedConfig = this.server.config;
    if (successor.config.singleWriter && !readOnly) limitUnacknowledgedTime(this.#fd, this.server.config.deadPeerS);
    volume.worker.rpc.notify('setLimits', volume.id, successor.name, successor.config.limits);
    return undefined;
  }

  /** Another host or identity that writes the same volume, under any name, where only one may. */
  #rivalWriter(
    { served, volume, readOnly }: Assignment,
    counts: (other: ServedClient) => boolean,
  ): ServedClient | undefined {
    if (readOnly || !this.server.config.exports.some(({ singleWriter }) => singleWriter)) return undefined;
    return [...this.server.clients].find((client) => {
      const other = client.assignment;
      if (other === undefined || other.readOnly || client.writerName === this.writerName) return false;
      const isExclusive = served.config.singleWriter || other.served.config.singleWriter;
      return isExclusive && writeToSameDisk(volume, other.volume) && counts(client);
    });
  }

  /** Only these waits count as the client's time. Opening a volume or comparing snapshots may take the gateway minutes. */
  async #awaitClient<Result>(step: Promise<Result>): Promise<Result> {
    const giveUp = () => this.#channel.abort(new BlockgateError(Errno.ETIMEDOUT, 'the handshake took too long'));
    const timer = setTimeout(giveUp, Math.max(0, this.#handshakeLeftMs));
    const startedAtMs = performance.now();
    this.#isAwaited = true;
    try {
      return await step;
    } finally {
      this.#isAwaited = false;
      clearTimeout(timer);
      this.#handshakeLeftMs -= performance.now() - startedAtMs;
      if (this.#handshakeLeftMs < 0) giveUp();
    }
  }

  read(length: number): Promise<Buffer> {
    return this.#awaitClient(this.#channel.read(length));
  }

  write(bytes: Buffer): Promise<void> {
    return this.#awaitClient(this.#channel.write(bytes));
  }

  get tls(): HandshakeHost<OpenedExport>['tls'] {
    const { tls } = this.server.config;
    return tls === undefined ? 'off' : tls.isRequired ? 'required' : 'optional';
  }

  async startTls(): Promise<void> {
    const session = this.server.credentials?.startSession(this.#fd);
    if (session === undefined) throw new BlockgateError(Errno.EPROTO, 'TLS was turned off meanwhile');
    this.#tlsSession = session;
    this.peer.identities = await this.#awaitClient(session.negotiate((events) => this.#channel.waitFor(events)));
    this.#channel.transport = new TlsTransport(this.#fd, session.address);
    // A reload may have come during the TLS handshake.
    this.review();
  }

  readonly #mayKnow = (config: ExportConfig) => accessOf(config, this.peer) !== 'none';

  listExports(): Promise<string[]> {
    return this.server.catalog.list(this.#mayKnow);
  }

  async openExport(name: string, purpose: 'describe' | 'serve'): Promise<OpenedExport> {
    try {
      return await this.#open(name, purpose);
    } catch (error) {
      const hiddenBy = error instanceof UnknownExport ? explainHidden(this.server.catalog, name, this.peer) : undefined;
      if (purpose === 'serve' || hiddenBy !== undefined) this.#logRefusal(hiddenBy ?? messageOf(error));
      throw error;
    }
  }

  onTlsMissing(): void {
    this.#logRefusal('it did not start TLS, which this gateway requires');
  }

  /** A client asks several times before it gives up. */
  #logRefusal(reason: string): void {
    if (reason === this.#lastRefusal) return;
    this.#lastRefusal = reason;
    log.warn(`client refused: ${reason}`, { client: this.label, identity: this.peer.identities[0] });
  }

  #checkRoom(): void {
    const { admitted, config } = this.server;
    if (admitted.size < config.maxConnections) return;
    const cause = `the gateway has its ${config.maxConnections} connections`;
    throw new BlockgateError(Errno.EUSERS, cause, 'Try later, or raise max-connections');
  }

  async #open(name: string, purpose: 'describe' | 'serve'): Promise<OpenedExport> {
    const { catalog, volumes, admitted } = this.server;
    this.#checkRoom();
    const served = await catalog.find(name, this.#mayKnow);
    if (served === undefined) throw new UnknownExport(name);
    const volume = await volumes.acquire(served.plan);
    const onClosing = () => {
      // At a low rate, the requests that wait their turn would hold up the end for minutes.
      volume.worker.rpc.notify('setLimits', volume.id, served.name, {});
      this.drain();
    };
    volume.on('closing', onClosing);
    const release = () => {
      this.assignment = undefined;
      admitted.delete(this);
      volume.off('closing', onClosing).release();
    };
    try {
      await volume.refresh();
      const readOnly = volume.facts.readOnly || accessOf(served.config, this.peer) === 'read';
      if (purpose === 'serve') this.#assign({ served, volume, readOnly });
      return {
        ...volume.history,
        name: served.name,
        identity: exportIdentity(volume),
        sizeBytes: volume.facts.sizeBytes,
        readOnly,
        release,
      };
    } catch (error) {
      release();
      throw error;
    }
  }

  #assign(assignment: Assignment): void {
    this.#checkRoom();
    const rival = this.#rivalWriter(assignment, () => true);
    if (rival !== undefined) {
      throw new BlockgateError(
        Errno.EUSERS,
        `"${assignment.served.name}" admits one writer, and ${rival.writerName} has it`,
        'Disconnect that client first',
      );
    }
    this.assignment = assignment;
    this.server.admitted.add(this);
    // A reload may have come while the volume was opening.
    this.review();
  }
}
