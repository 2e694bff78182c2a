import { EventEmitter } from 'node:events';
import { readFile } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { Cleanup } from '../../gateway/cleanup.js';
import { TlsCredentials } from '../../gateway/io/tls-server.js';
import { log } from '../../gateway/log.js';
import { WorkerPool } from '../../gateway/workers/worker-pool.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { onPath } from '../host/paths.js';
import { listMembers } from '../sources/pool-members.js';
import { checkRules } from './access.js';
import { Catalog, isPool, type VolumePlan } from './catalog.js';
import { takeClientSocket } from './client-socket.js';
import type { GatewayConfig, ListenAddress, TlsConfig } from './gateway-config.js';
import { checkListeners, Listeners } from './listeners.js';
import type { ListenerRecord } from './listening-socket.js';
import { Lobby } from './lobby.js';
import { ServedClient, type ServerView } from './served-client.js';
import { KeptSeats } from './single-writer.js';
import { SlowStop } from './slow-stop.js';
import { VolumeWatch } from './volume-watch.js';
import { Volumes } from './volumes.js';

/** So many may shake hands beyond the connections that are free, if only to be told that the gateway is full. */
const SPARE_HANDSHAKES = 256;
const HANDSHAKES_DESCRIPTOR_SHARE = 1 / 4;
const CERTIFICATE_FILES = ['server-cert.pem', 'server-key.pem', 'ca-cert.pem', 'ca-crl.pem'];

/** GnuTLS reads its files on this thread, so another finds out first whether their disk answers. */
async function loadCredentials(tls: TlsConfig): Promise<TlsCredentials> {
  const folder = tls.certificateDirectory;
  for (const path of folder === undefined ? [] : CERTIFICATE_FILES.map((name) => join(folder, name)))
    await onPath(path, `read ${path}`, () => readFile(path).catch(() => {}));
  return new TlsCredentials(tls);
}

/** Checks all that can be checked without opening a volume or a socket. */
export async function checkGatewayConfig(config: GatewayConfig): Promise<void> {
  new Catalog(config.exports);
  checkRules(config);
  await checkListeners(config);
  if (config.tls !== undefined) (await loadCredentials(config.tls)).release();
}

/** What a gateway that replaces another starts from. */
export interface Inheritance {
  readonly listeners: ListenerRecord[];
  /** Resolves to the keys of the plans whose volumes are the predecessor's for now, and will be opened for it. */
  prepare(gateway: Gateway, catalog: Catalog): Promise<ReadonlySet<string>>;
}

/** A running gateway: its listeners, its clients, and the workers that serve their volumes. */
export class Gateway extends EventEmitter<{ reloaded: [] }> implements ServerView {
  config: GatewayConfig;
  catalog = new Catalog([]);
  credentials: TlsCredentials | undefined;
  readonly workers: WorkerPool;
  readonly volumes: Volumes;
  readonly watch: VolumeWatch;
  readonly clients = new Set<ServedClient>();
  readonly admitted = new Set<ServedClient>();
  readonly lobby = new Lobby('unfinished NBD handshakes', HANDSHAKES_DESCRIPTOR_SHARE);
  readonly seats = new KeptSeats();
  readonly #runs = new Set<Promise<void>>();
  readonly sockets = new Listeners((socket) => this.#accept(socket));
  /** Reloads and stopping take turns. */
  #changes: Promise<unknown> = Promise.resolve();
  #stopped: Promise<void> | undefined;
  #slowStop: SlowStop | undefined;

  /** Resolves once every single-volume export is open and every listener listens. An heir then waits for `resume`. */
  static async start(config: GatewayConfig, inheritance?: Inheritance): Promise<Gateway> {
    const gateway = new Gateway(config);
    if (inheritance !== undefined) gateway.sockets.pause();
    await gateway.#apply(config, inheritance).catch(async (error) => {
      await gateway.stopUnused();
      throw error;
    });
    return gateway;
  }

  private constructor(config: GatewayConfig) {
    super();
    this.config = config;
    this.workers = new WorkerPool(config, config.cacheSizeBytes);
    this.volumes = new Volumes(this.workers);
    this.watch = new VolumeWatch(this.volumes);
  }

  /** Where it listens, with the real port in place of 0. */
  get addresses(): ListenAddress[] {
    return this.sockets.addresses;
  }

  /** Changes to `config` without touching clients that it does not concern. If this rejects, nothing has changed. */
  reload(config: GatewayConfig): Promise<void> {
    const reloaded = this.#changes.then(() => {
      if (this.#stopped || this.volumes.isStopping)
        throw new BlockgateError(Errno.ESHUTDOWN, 'the gateway has stopped');
      return this.#apply(config);
    });
    this.#changes = reloaded.catch(() => {});
    return reloaded;
  }

  async #apply(config: GatewayConfig, inheritance?: Inheritance): Promise<void> {
    const previous = this.catalog;
    const catalog = new Catalog(config.exports);
    const plans = catalog.fixed.map(({ plan }) => plan);
    const reopened = plans.filter((plan) => this.volumes.isOpenOtherwise(plan));
    const credentials = await Cleanup.onFailure(async (undo) => {
      checkRules(config);
      await checkListeners(config);
      const loaded = config.tls && (await loadCredentials(config.tls));
      undo.add(() => loaded?.release());
      undo.add(() => this.#closeVolumesOutside(previous, catalog));
      const inherited = await inheritance?.prepare(this, catalog);
      await this.#prepare(
        catalog,
        plans.filter((plan) => !reopened.includes(plan) && !inherited?.has(plan.key)),
      );
      await this.sockets.add(config, undo, inheritance?.listeners);
      return loaded;
    });

    const { cacheSizeBytes, workers } = this.config;
    if (config.cacheSizeBytes !== cacheSizeBytes || config.workers !== workers) {
      log.warn('the cache size and the number of workers change only at a restart');
    }
    this.credentials?.release();
    this.credentials = credentials;
    this.config = { ...config, cacheSizeBytes, workers };
    this.catalog = catalog;
    this.volumes.idleCloseMs = config.idleCloseMs;
    this.sockets.commit(config.listeners);
    for (const client of this.clients) client.review();
    this.emit('reloaded');
    // Not awaited: a stalled volume that is on its way out must not hold up the next reload.
    void this.#closeVolumesOutside(catalog, previous);
    for (const plan of reopened) this.volumes.keepOpen(plan).catch((error) => log.error(messageOf(error)));
    if (previous.configs.length > 0) await this.volumes.reopen();
  }

  /** Opens what is new, and makes sure that new pools exist. */
  async #prepare(catalog: Catalog, plans: VolumePlan[]): Promise<void> {
    const known = new Set(this.catalog.configs.map(({ source }) => JSON.stringify(source)));
    const kept = new Set(this.catalog.fixed.map(({ plan }) => plan.key));
    const outcomes = await Promise.allSettled([
      ...plans.filter(({ key }) => !kept.has(key)).map((plan) => this.volumes.keepOpen(plan)),
      ...catalog.configs.map(
        ({ source }) => source.kind === 'pool' && !known.has(JSON.stringify(source)) && listMembers(source.pool),
      ),
    ]);
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  #closeVolumesOutside(catalog: Catalog, abandoned: Catalog): Promise<void> {
    const fixedKeys = new Set(catalog.fixed.map(({ plan }) => plan.key));
    // An export that goes may share its volume with the clients of a pool that stays.
    for (const { plan } of abandoned.fixed) {
      if (!fixedKeys.has(plan.key) && catalog.couldPlan(plan, isPool)) this.volumes.letClose(plan);
    }
    return this.volumes.closeUnless(
      (plan, isKeptOpen) => fixedKeys.has(plan.key) || (!isKeptOpen && catalog.couldPlan(plan)),
    );
  }

  #accept(socket: Socket): void {
    const freeConnections = Math.max(0, this.config.maxConnections - this.admitted.size);
    if (!this.lobby.makeRoom(freeConnections + SPARE_HANDSHAKES)) {
      socket.destroy();
      return;
    }
    try {
      const client = new ServedClient(takeClientSocket(socket, this.config.deadPeerS), this);
      this.track(client, client.run());
    } catch (error) {
      socket.destroy();
      log[errnoOf(error) === Errno.ENOTCONN ? 'debug' : 'warn'](`client dropped: ${messageOf(error)}`);
    }
  }

  /** Counts a client among its own until `run` resolves. */
  track(client: ServedClient, run: Promise<void>): void {
    this.clients.add(client);
    const tracked = run.finally(() => {
      this.clients.delete(client);
      this.#runs.delete(tracked);
    });
    this.#runs.add(tracked);
  }

  /** Ends the pause of a handover. Resolves once the volumes that were given up are back, or lost. */
  async resume(): Promise<void> {
    const returns = this.workers.running.map(({ rpc, tenants }) => {
      const resumed = rpc.call('resume').catch(() => {});
      // Such a worker may be waiting for its disk, and a local volume is never given up.
      return tenants.mayBlock ? undefined : resumed;
    });
    this.volumes.resume();
    for (const client of this.clients) client.resume();
    this.sockets.resume();
    await Promise.all(returns);
  }

  /** For a start that has failed. */
  async stopUnused(): Promise<void> {
    this.#slowStop ??= new SlowStop(this.watch, this.volumes, 'unused');
    await this.stop().catch(() => {});
  }

  /** Answers the requests begun, flushes, and gives up all locks. Rejects if a volume could not be flushed, or stalls. */
  stop(): Promise<void> {
    const { overdue } = this.expectStop();
    this.#stopped ??= Promise.race([this.#changes.then(() => this.#shutDown()), overdue]).finally(() => {
      this.#slowStop?.end();
      this.watch.stop();
    });
    return this.#stopped;
  }

  async #shutDown(): Promise<void> {
    this.sockets.commit([]);
    for (const client of this.clients) client.drain();
    try {
      await this.volumes.stop();
    } finally {
      await Promise.all(this.#runs);
      await this.workers.stop();
      this.credentials?.release();
      this.credentials = undefined;
    }
  }

  get isStopping(): boolean {
    return this.#slowStop !== undefined;
  }

  /** Call it before steps that precede `stop`, such as unmounting. From now on the log says what is waited for. */
  expectStop(): SlowStop {
    this.#slowStop ??= new SlowStop(this.watch, this.volumes, 'served');
    return this.#slowStop;
  }
}
