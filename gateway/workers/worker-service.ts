/** What the main thread and a worker can ask of each other. */
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno } from '../../native/errors.js';
import { hasOffThreadCalls } from '../../native/ffi.js';
import type { ResourceListener } from '../../native/leftovers.js';
import { librbd } from '../../native/librbd.js';
import type { ImageSnapshot } from '../backends/images/disk-map.js';
import type { Keyring } from '../backends/luks/keyring.js';
import type { Passphrases } from '../backends/luks/passphrases.js';
import { CephClient, type CephOptions } from '../backends/rbd/ceph-client.js';
import type { ThreadCache } from '../devices/thread-cache.js';
import type { RateLimits } from '../devices/throttled-device.js';
import type { MountState, ReopenedFile } from '../fuse/mount-state.js';
import { FuseSession } from '../fuse/session.js';
import { connectToTree } from '../fuse/tree-channel.js';
import { readLayout, type VolumeLayout } from '../fuse/volume-parts.js';
import {
  type ExportSpec,
  HostedVolume,
  type VolumeFacts,
  type VolumeSpec,
  type VolumeState,
} from '../hosting/hosted-volume.js';
import { imageFactsIn } from '../hosting/layers.js';
import type { VolumeHost } from '../hosting/volume-source.js';
import type { LogSink } from '../log.js';
import type { StreamState } from '../nbd/connection.js';
import type { Unlock } from '../nested/survey.js';
import type { RpcEndpoint } from '../rpc/rpc.js';
import { type Negotiated, ServedConnections } from './served-connections.js';

export interface Supervisor {
  log: LogSink;
  trackResource: ResourceListener;
  volumeLost(volumeId: number, reason: string): void;
}

const EXIT_POLL_MS = 20;
const FENCED = 'this gateway no longer has the image, and every answered write is safe';

export class WorkerService {
  readonly #supervisor: RpcEndpoint<Supervisor>;
  readonly #host: VolumeHost;
  readonly #volumes = new Map<number, HostedVolume>();
  readonly #connections = new ServedConnections();
  readonly #abandonedVolumeIds = new Set<number>();
  readonly #mounts = new Map<number, FuseSession>();
  #mayBlock = false;
  #keyring: Keyring | undefined;
  readonly #unlock: Unlock = async (volume, label) => this.#keyring?.plainTextOf(volume, label);

  constructor(supervisor: RpcEndpoint<Supervisor>, cache: ThreadCache) {
    this.#supervisor = supervisor;
    this.#host = { cache, mayBlock: () => this.#mayBlock };
  }

  /** Once a call with false has been answered, the thread is not blocked and will not be. */
  allowBlocking(mayBlock: boolean): void {
    this.#mayBlock = mayBlock;
  }

  #volume(volumeId: number): HostedVolume {
    const volume = this.#volumes.get(volumeId);
    if (volume === undefined) throw new BlockgateError(Errno.EIO, 'the volume is no longer open', 'Connect again');
    return volume;
  }

  async openVolume(volumeId: number, spec: VolumeSpec): Promise<VolumeFacts> {
    const volume = await HostedVolume.open(spec, this.#host, ({ message }, isHarmless) => {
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
    this.#connections.cutAllOf(volumeId, FENCED);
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

  /** Of the first of `disks`. */
  readLayout(disks: { volumeId: number; name: string }[]): Promise<VolumeLayout> {
    const opened = disks.map(({ volumeId, name }) => ({ name, device: this.#volume(volumeId).device }));
    return readLayout(opened, this.#unlock);
  }

  /** From now on, what lies inside LUKS is among the parts of a volume. */
  async unlockPartsWith(passphrases: Passphrases): Promise<void> {
    this.#keyring ??= new (await import('../backends/luks/keyring.js')).Keyring(passphrases);
    this.#keyring.passphrases = passphrases;
  }

  async imageSnapshots(volumeId: number): Promise<ImageSnapshot[]> {
    return imageFactsIn(this.#volume(volumeId).storage)?.snapshots() ?? [];
  }

  setLimits(volumeId: number, exportName: string, limits: RateLimits): void {
    this.#volumes.get(volumeId)?.setLimits(exportName, limits);
  }

  /** Resolves when the connection has ended: to the fault, if it did not end in order. */
  serveNbd(volumeId: number, exportSpec: ExportSpec, negotiated: Negotiated): Promise<string | undefined> {
    if (this.#abandonedVolumeIds.has(volumeId)) return Promise.resolve(FENCED);
    return this.#connections.serve(volumeId, this.#volume(volumeId).exportView(exportSpec), negotiated);
  }

  /** Shows that the thread is not stuck. */
  ping(): void {}

  /** Unlike `terminate`, this cannot strike inside a native call, where koffi would abort the process. */
  async exit(): Promise<void> {
    // A call that was given up on still uses handles, which the main thread frees once this one has ended.
    while (hasOffThreadCalls()) await sleep(EXIT_POLL_MS);
    process.exit();
  }

  /** `manner` names a method of `Connection`. */
  endConnection(fd: number, manner: 'drain' | 'retire' | 'abandon'): void {
    this.#connections.end(fd, manner);
  }

  /**
   * Answers a /dev/fuse descriptor, which stays the main thread's, until `FuseSession.ended`. One that `isInherited`
   * waits for `restoreFuse` and `resume`.
   */
  async serveFuse(fd: number, treeChannelName: string, isInherited = false): Promise<void> {
    const tree = connectToTree(treeChannelName);
    try {
      const session = new FuseSession(fd, { tree, unlock: this.#unlock, volume: (volumeId) => this.#volume(volumeId) });
      this.#mounts.set(fd, session);
      if (!isInherited) session.resume();
      await session.ended;
    } finally {
      tree.close();
    }
  }

  /** Resolves once the descriptor can be closed. Call it even if the session has ended by itself. */
  async stopFuse(fd: number, manner: 'stop' | 'abandon' = 'stop'): Promise<void> {
    const session = this.#mounts.get(fd);
    this.#mounts.delete(fd);
    await session?.[manner]();
  }

  // The rest is for a handover: see `HostedVolume`, `Connection` and `FuseSession`.

  async connectAhead(options: CephOptions): Promise<void> {
    librbd();
    await CephClient.connectAhead(options);
  }

  shareClaim(volumeId: number): number | undefined {
    return this.#volume(volumeId).shareClaim();
  }

  settleVolume(volumeId: number): Promise<void> {
    return this.#volume(volumeId).settle();
  }

  pauseConnections(fds: number[]): Promise<(StreamState | undefined)[]> {
    for (const volume of this.#volumes.values()) volume.hurry();
    return this.#connections.pause(fds);
  }

  async pauseFuse(fd: number): Promise<MountState | undefined> {
    return this.#mounts.get(fd)?.pause();
  }

  pauseVolume(volumeId: number): Promise<VolumeState> {
    return this.#volume(volumeId).pause();
  }

  inheritVolume(volumeId: number, state: VolumeState): VolumeFacts {
    const volume = this.#volume(volumeId);
    volume.inherit(state);
    return volume.facts;
  }

  async restoreFuse(fd: number, state: MountState, files: ReopenedFile[]): Promise<void> {
    await this.#mounts.get(fd)?.restore(state, files);
  }

  /** Serves all that is paused. Resolves once the volumes that were given up are back, or lost. */
  async resume(): Promise<void> {
    const returns = [...this.#volumes.values()].map((volume) => volume.resume());
    this.#connections.resume();
    for (const session of this.#mounts.values()) session.resume();
    await Promise.all(returns);
  }

  abandonVolumes(): void {
    for (const volume of this.#volumes.values()) volume.abandon();
  }
}
