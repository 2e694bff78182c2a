import { Channel } from '../../gateway/io/channel.js';
import { RecordingTransport, type Transcript } from '../../gateway/io/recording-transport.js';
import { fitBufferToCopies, limitUnacknowledgedTime } from '../../gateway/io/sockets.js';
import type { TlsCredentials, TlsSession } from '../../gateway/io/tls-server.js';
import { TlsTransport } from '../../gateway/io/tls-transport.js';
import { SocketTransport } from '../../gateway/io/transport.js';
import { log } from '../../gateway/log.js';
import type { StreamState } from '../../gateway/nbd/connection.js';
import { type HandshakeHost, negotiate, type OpenedExport } from '../../gateway/nbd/handshake.js';
import type { Session } from '../../gateway/nbd/session.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { libc } from '../../native/libc.js';
import { accessOf, findExposed, type Peer, ruleNumberFor } from './access.js';
import type { Catalog } from './catalog.js';
import type { ClientSocket } from './client-socket.js';
import { exportIdentity } from './export-identity.js';
import type { ExportConfig, GatewayConfig } from './gateway-config.js';
import type { ConnectionRecord, HandshakeRecord } from './handover/records.js';
import type { Guest, Lobby } from './lobby.js';
import { explainHidden } from './refusal-reasons.js';
import { type Assignment, areRivals, type Contender, type KeptSeats } from './single-writer.js';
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
  readonly seats: KeptSeats;
}

/** The same words for an export that is hidden from a client as for one that does not exist. */
class UnknownExport extends BlockgateError {
  constructor(name: string) {
    super(Errno.ENOENT, `there is no export named "${name}"`, '`nbdinfo --list` shows the names');
  }
}

/** One NBD connection, as the main thread sees it: it shakes hands, hands the socket to a worker, and frees it. */
export class ServedClient implements HandshakeHost<OpenedExport>, Guest {
  readonly peer: Peer;
  readonly label: string;
  readonly connectedAt: Date;
  /** Set from the moment that it is granted an export to use. */
  assignment: Assignment | undefined;
  readonly #recorder: RecordingTransport;
  readonly #channel: Channel;
  #tlsSession: TlsSession | undefined;
  /** The configuration under which its assignment was last found in order. */
  #reviewedConfig: GatewayConfig | undefined;
  #handshakeLeftMs: number;
  #isAwaited = false;
  #lastRefusal: string | undefined;
  /** Set once a worker has it. */
  #session: Session | undefined;
  /** It has `left` when this process has no say in it any more. */
  #phase: 'open' | 'draining' | 'left' = 'open';
  #releaseInherited = () => {};

  /** With `past`, it goes on with a handshake that another process has begun. */
  constructor(
    readonly socket: ClientSocket,
    private readonly server: ServerView,
    past?: Transcript,
  ) {
    this.peer = { address: socket.address, identities: [] };
    this.label = socket.label;
    this.connectedAt = new Date(socket.connectedAtMs);
    this.#handshakeLeftMs = server.config.handshakeTimeoutMs;
    this.#recorder = new RecordingTransport(new SocketTransport(socket.fd), past);
    this.#channel = new Channel(this.#recorder);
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
  run(): Promise<void> {
    const { lobby } = this.server;
    lobby.enter(this);
    return this.#untilFreed(async () => {
      const agreement = await negotiate(this).finally(() => lobby.leave(this));
      if (agreement === undefined) return;
      try {
        await this.#leaveHandshake();
        const { served, readOnly } = this.assignment as Assignment;
        log.info('client connected', { readOnly, rule: ruleNumberFor(served.config, this.peer), ...this.#logFields });
        await this.#serve(agreement.session);
      } finally {
        agreement.opened.release();
      }
    });
  }

  /** In place of `run`, after `admit`: goes on with the requests where another process has stopped. */
  goOnWith({ session, stream }: ConnectionRecord): Promise<void> {
    return this.#untilFreed(() => this.#serve(session, stream).finally(this.#releaseInherited));
  }

  async #untilFreed(work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      const hasJustLeft = [Errno.ECONNRESET, Errno.EPIPE, Errno.ESHUTDOWN].includes(errnoOf(error));
      log[hasJustLeft ? 'debug' : 'warn'](`client dropped: ${messageOf(error)}`, { client: this.label });
    } finally {
      // A handover may be about to send the descriptor.
      while (this.#channel.latch.isShut) await this.#channel.latch.opened;
      this.#tlsSession?.free();
      libc.close(this.socket.fd);
    }
  }

  /** For whoever uses the socket next, other than through the channel. */
  async #leaveHandshake(): Promise<void> {
    while (this.#channel.latch.isShut) await this.#channel.latch.opened;
    if (this.#phase === 'left') throw new BlockgateError(Errno.ESHUTDOWN, 'the gateway has been replaced');
    if (this.#recorder.isReplaying) throw new BlockgateError(Errno.EPROTO, 'its handshake cannot be continued');
  }

  get #logFields() {
    return { client: this.label, identity: this.peer.identities[0], export: this.assignment?.served.name };
  }

  async #serve(session: Session, stream?: StreamState): Promise<void> {
    const { served, volume } = this.assignment as Assignment;
    if (this.address === undefined && !volume.isLocal) fitBufferToCopies(this.socket.fd);
    const negotiated = { fd: this.socket.fd, tlsSession: this.#tlsSession?.address, session, stream };
    const ended = volume.worker.rpc.call('serveNbd', volume.id, volume.exportSpec(served), negotiated);
    this.#session = session;
    if (this.#phase === 'draining') this.drain();
    const fault = await ended;
    if (fault !== undefined) log.warn(`client dropped: ${fault}`, this.#logFields);
    else if (this.#phase !== 'left') log.info('client disconnected', this.#logFields);
  }

  /** Whether a worker has it. */
  get isServed(): boolean {
    return this.#session !== undefined;
  }

  /** Ends the connection, after the requests that it has begun. */
  readonly drain = (): void => {
    if (this.#phase === 'left') return;
    this.#phase = 'draining';
    this.#end('drain');
  };

  #end(manner: 'drain' | 'retire' | 'abandon'): void {
    if (this.isServed) this.assignment?.volume.worker.rpc.notify('endConnection', this.socket.fd, manner);
    else this.#channel.abort(new BlockgateError(Errno.ESHUTDOWN, 'the export or the gateway is closing'));
  }

  /** Halts this thread's part until `resume` or `leave`. Returns its handshake, if another process can go on with that. */
  pause(): HandshakeRecord | undefined {
    this.#channel.latch.shut();
    const { transcript } = this.#recorder;
    const canMove = !this.isServed && this.#tlsSession === undefined && this.#phase === 'open';
    return canMove && transcript ? { socket: this.socket, transcript } : undefined;
  }

  /** For a connection that its worker has paused. Undefined if no other process can go on with it. */
  recordWith(stream: StreamState | undefined): ConnectionRecord | undefined {
    const { socket, assignment } = this;
    const session = this.#session;
    if (!stream || !session || !assignment || this.isEncrypted || this.#phase !== 'open') return undefined;
    return { socket, exportName: assignment.served.name, volumeId: assignment.volume.id, session, stream };
  }

  resume(): void {
    this.#channel.latch.open();
  }

  /** After a handover: `abandon` if another process has the client, and otherwise `retire`. */
  leave(manner: 'retire' | 'abandon'): void {
    if (manner === 'abandon' || !this.isServed) this.#phase = 'left';
    this.#end(manner);
    this.resume();
  }

  /** Takes on a use of the volume, for a client that another process had admitted. Says why if that no longer holds. */
  admit(assignment: Assignment): string | undefined {
    this.#releaseInherited = this.#hold(assignment);
    this.assignment = assignment;
    this.server.admitted.add(this);
    const mustOnlyRead = assignment.volume.facts.readOnly && !assignment.readOnly;
    const objection = mustOnlyRead ? 'it may only read now' : (this.#objectToConnection() ?? this.#renew(assignment));
    if (objection !== undefined) this.#releaseInherited();
    return objection;
  }

  /** Follows a reload: drains the client if what it was granted no longer holds. */
  review(): void {
    if (this.#phase !== 'open') return;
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
    return this.socket.localAddress !== undefined && findExposed(config, this.socket.localAddress)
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
    if (successor.config.singleWriter && !readOnly)
      limitUnacknowledgedTime(this.socket.fd, this.server.config.deadPeerS);
    volume.worker.rpc.notify('setLimits', volume.id, successor.name, successor.config.limits);
    return undefined;
  }

  #rivalWriter(assignment: Assignment, counts: (other: ServedClient) => boolean): Contender | undefined {
    if (assignment.readOnly || !this.server.config.exports.some(({ singleWriter }) => singleWriter)) return undefined;
    const own = { writerName: this.writerName, assignment };
    return [...this.server.clients].find((other) => areRivals(own, other) && counts(other));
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
    await this.#leaveHandshake();
    const session = this.server.credentials?.startSession(this.socket.fd);
    if (session === undefined) throw new BlockgateError(Errno.EPROTO, 'TLS was turned off meanwhile');
    this.#tlsSession = session;
    this.peer.identities = await this.#awaitClient(session.negotiate((events) => this.#channel.waitFor(events)));
    this.#channel.transport = new TlsTransport(this.socket.fd, session.address);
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

  /** Follows a volume that was acquired, until the returned function releases it. */
  #hold({ served, volume }: Omit<Assignment, 'readOnly'>): () => void {
    const onClosing = () => {
      // At a low rate, the requests that wait their turn would hold up the end for minutes.
      volume.worker.rpc.notify('setLimits', volume.id, served.name, {});
      this.drain();
    };
    volume.on('closing', onClosing);
    return () => {
      this.assignment = undefined;
      this.server.admitted.delete(this);
      volume.off('closing', onClosing).release();
    };
  }

  async #open(name: string, purpose: 'describe' | 'serve'): Promise<OpenedExport> {
    const { catalog, volumes } = this.server;
    this.#checkRoom();
    const served = await catalog.find(name, this.#mayKnow);
    if (served === undefined) throw new UnknownExport(name);
    const volume = await volumes.acquire(served.plan);
    const release = this.#hold({ served, volume });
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
    const own = { writerName: this.writerName, assignment };
    const rival = this.#rivalWriter(assignment, () => true) ?? this.server.seats.rivalOf(own);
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
