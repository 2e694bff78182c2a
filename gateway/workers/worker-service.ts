/** What the main thread and a worker can ask of each other. */
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno } from '../../native/errors.js';
import { type Address, hasOffThreadCalls } from '../../native/ffi.js';
import type { ResourceListener } from '../../native/leftovers.js';
import type { ThreadCache } from '../devices/thread-cache.js';
import type { RateLimits } from '../devices/throttled-device.js';
import { FuseSession } from '../fuse/session.js';
import { connectToTree } from '../fuse/tree-channel.js';
import { readLayout, type VolumeLayout } from '../fuse/volume-parts.js';
import { type ExportSpec, HostedVolume, type VolumeFacts, type VolumeSpec } from '../hosting/hosted-volume.js';
import { reactor } from '../io/reactor.js';
import { TlsTransport } from '../io/tls-transport.js';
import { SocketTransport } from '../io/transport.js';
import type { LogSink } from '../log.js';
import { Connection } from '../nbd/connection.js';
import type { Session } from '../nbd/session.js';
import type { RpcEndpoint } from '../rpc/rpc.js';

export interface Supervisor {
  log: LogSink;
  trackResource: ResourceListener;
  volumeLost(volumeId: number, reason: string): void;
}

/** A negotiated connection. Its descriptor and TLS session stay the main thread's to free. */
export interface Handover {
  fd: number;
  tlsSession?: Address | undefined;
  session: Session;
}

/** How long a client that is being drained has to take its replies. */
const DRAIN_TIMEOUT_MS = 10_000;
const EXIT_POLL_MS = 20;
const FENCED = 'this gateway no longer has the image, and every answered write is safe';

export class WorkerService {
  readonly #supervisor: RpcEndpoint<Supervisor>;
  readonly #cache: ThreadCache;
  readonly #volumes = new Map<number, HostedVolume>();
  readonly #connections = new Map<number, { connection: Connection; volumeId: number }>();
  readonly #abandonedVolumeIds = new Set<number>();
  readonly #mounts = new Map<number, FuseSession>();

  constructor(supervisor: RpcEndpoint<Supervisor>, cache: ThreadCache) {
    this.#supervisor = supervisor;
    this.#cache = cache;
  }

  #volume(volumeId: number): HostedVolume {
    const volume = this.#volumes.get(volumeId);
    if (volume === undefined) throw new BlockgateError(Errno.EIO, 'the volume is no longer open', 'Connect again');
    return volume;
  }

  async openVolume(volumeId: number, spec: VolumeSpec): Promise<VolumeFacts> {
    const volume = await HostedVolume.open(spec, this.#cache, ({ message }, isHarmless) => {
      this.#supervisor.notify('volumeLost', volumeId, message);
      if (isHarmless) this.#sendClientsAway(volumeId);
    });
    this.#volumes.set(volumeId, volume);
    return volume.facts;
  }

  /**
   * To the kernel's client an error is final, while a closed connection is not. This runs in the turn in which the first
   * requests fail, so their replies are never sent.
   */
  #sendClientsAway(volumeId: number): void {
    this.#abandonedVolumeIds.add(volumeId);
    for (const served of this.#connections.values()) if (served.volumeId === volumeId) served.connection.cut(FENCED);
  }

  async refreshVolume(volumeId: number): Promise<VolumeFacts> {
    const volume = this.#volume(volumeId);
    await volume.device.refresh();
    return volume.facts;
  }

  closeVolume(volumeId: number): Promise<void> {
    const volume = this.#volume(volumeId);
    this.#volumes.delete(volumeId);
    this.#abandonedVolumeIds.delete(volumeId);
    return volume.close();
  }

  readLayout(volumeId: number): Promise<VolumeLayout> {
    return readLayout(this.#volume(volumeId).device);
  }

  setLimits(volumeId: number, exportName: string, limits: RateLimits): void {
    this.#volumes.get(volumeId)?.setLimits(exportName, limits);
  }

  /** Resolves when the connection has ended: to the fault, if it did not end in order. */
  serveNbd(
    volumeId: number,
    exportSpec: ExportSpec,
    { fd, tlsSession, session }: Handover,
  ): Promise<string | undefined> {
    if (this.#abandonedVolumeIds.has(volumeId)) return Promise.resolve(FENCED);
    const view = this.#volume(volumeId).exportView(exportSpec);
    const transport = tlsSession === undefined ? new SocketTransport(fd) : new TlsTransport(fd, tlsSession);
    return new Promise((resolve) => {
      const onEnded = (fault: string | undefined) => {
        this.#connections.delete(fd);
        resolve(fault);
      };
      const connection = new Connection({ ...view, transport, session, loop: reactor, onEnded });
      this.#connections.set(fd, { connection, volumeId });
    });
  }

  /** Shows that the thread is not stuck. */
  ping(): void {}

  /** Unlike `terminate`, this cannot strike inside a native call, where koffi would abort the process. */
  async exit(): Promise<void> {
    // A call that was given up on still uses handles, which the main thread frees once this one has ended.
    while (hasOffThreadCalls()) await sleep(EXIT_POLL_MS);
    process.exit();
  }

  drainConnection(fd: number): void {
    const served = this.#connections.get(fd);
    served?.connection.drain();
    setTimeout(() => this.#connections.get(fd) === served && served?.connection.cut(), DRAIN_TIMEOUT_MS).unref();
  }

  /** Answers a /dev/fuse descriptor, which stays the main thread's, until `FuseSession.ended`. */
  async serveFuse(fd: number, treeChannelName: string): Promise<void> {
    const tree = connectToTree(treeChannelName);
    try {
      const session = new FuseSession(fd, { tree, volume: (volumeId) => this.#volume(volumeId) });
      this.#mounts.set(fd, session);
      await session.ended;
    } finally {
      tree.close();
    }
  }

  /** Resolves once the descriptor can be closed. Call it even if the session has ended by itself. */
  async stopFuse(fd: number): Promise<void> {
    const session = this.#mounts.get(fd);
    this.#mounts.delete(fd);
    await session?.stop();
  }
}
