/** How the tree borrows a gateway's volumes: briefly to look at one, or for as long as a file is open. */
import { Cleanup } from '../../gateway/cleanup.js';
import type { FileIdentity, FileSource } from '../../gateway/fuse/file-tree.js';
import type { VolumeLayout, VolumePart } from '../../gateway/fuse/volume-parts.js';
import { createCopiesAddress } from '../../gateway/hosting/remote-copies.js';
import { createSocketPair } from '../../gateway/io/sockets.js';
import { SocketTransport } from '../../gateway/io/transport.js';
import { log } from '../../gateway/log.js';
import type { WorkerHandle } from '../../gateway/workers/worker-handle.js';
import { Errno, systemError } from '../../native/errors.js';
import { libc } from '../../native/libc.js';
import type { Export, VolumePlan } from '../serve/catalog.js';
import type { Gateway } from '../serve/gateway.js';
import type { OpenVolume } from '../serve/open-volume.js';
import { ObjectViews } from './object-nodes.js';
import type { OpenedNode, OpenRequest } from './tree.js';

const ALLOCATION_CONTEXT_ID = 0;
/** `ls -l` asks for the size of each part, so a layout with more than this many is not read anew for each. */
const FEW_PARTS = 16;
const LARGE_LAYOUT_LIFE_MS = 1000;

/** A volume in the tree. */
export interface MountedVolume {
  served: Export;
  /** The export through which it is reached: another one for what lies in snapshots/. */
  head: Export;
}

/** The mount has no client to name, so it cannot be the one writer of an export that admits only one. */
export function mayWrite({ config, plan }: Export): boolean {
  return (!plan.readOnly || plan.hasOverlay) && !config.readOnly && !config.singleWriter;
}

export function partsOf({ partitions, logicalVolumes }: VolumeLayout): VolumePart[] {
  return [...partitions, ...logicalVolumes];
}

export function identityOf(volume: OpenVolume, part?: VolumePart): FileIdentity {
  return { volumeId: volume.id, poolIdentity: volume.identity, version: JSON.stringify(part ?? 'whole') };
}

/** Serves a volume on a socket pair, for an engine on another thread. */
function link(volume: OpenVolume, served: Export, readOnly: boolean, cleanup: Cleanup): FileSource {
  const [fd, serverFd] = createSocketPair();
  const copies = createCopiesAddress();
  const session = { replyFormat: 'structured' as const, readOnly, contexts: [{ id: ALLOCATION_CONTEXT_ID }], copies };
  const ended = volume.worker.rpc
    .call('serveNbd', volume.id, volume.exportSpec(served), { fd: serverFd, session })
    // A worker that has crashed hangs up on nobody.
    .catch(() => new SocketTransport(serverFd).end());
  cleanup.add(async () => {
    new SocketTransport(fd).end();
    await ended;
    libc.close(fd);
    libc.close(serverFd);
  });
  const { sizeBytes } = volume.facts;
  return { kind: 'linked', fd, sizeBytes, readOnly, allocationContextId: ALLOCATION_CONTEXT_ID, copies };
}

export class VolumeAccess {
  readonly #reportedProblems = new WeakMap<OpenVolume, string[]>();
  readonly #largeLayouts = new WeakMap<OpenVolume, { layout: VolumeLayout; readAtMs: number }>();

  /** Volumes that are not open yet open on `worker`, so that a native engine there needs no link. */
  constructor(
    readonly gateway: Gateway,
    private readonly worker: WorkerHandle | undefined,
    readonly objects = new ObjectViews(),
  ) {
    // Each open file listens for reloads.
    gateway.setMaxListeners(0);
  }

  /** `ls -l` must not take an image's lock, so a volume that nobody uses is opened just for reading. */
  #planForLooking(plan: VolumePlan): VolumePlan {
    const isHarmless = plan.readOnly && !plan.hasOverlay;
    if (isHarmless || this.gateway.volumes.open.some((volume) => volume.plan.key === plan.key)) return plan;
    return {
      ...plan,
      key: `look:${plan.key}`,
      readOnly: true,
      hasOverlay: false,
      cacheMode: 'off',
      ifLocked: 'refuse',
    };
  }

  async look<Result>({ served }: MountedVolume, use: (volume: OpenVolume) => Promise<Result>): Promise<Result> {
    const volume = await this.gateway.volumes.acquire(this.#planForLooking(served.plan), this.worker);
    try {
      await volume.refresh();
      return await use(volume);
    } finally {
      volume.release();
    }
  }

  /** Logs what is wrong with it, once. */
  async layoutOf(volume: OpenVolume): Promise<VolumeLayout> {
    const layout = await volume.worker.rpc.call('readLayout', volume.id);
    const reported = this.#reportedProblems.get(volume) ?? [];
    for (const problem of layout.problems) if (!reported.includes(problem)) log.warn(`${volume.label}: ${problem}`);
    this.#reportedProblems.set(volume, layout.problems);
    if (partsOf(layout).length > FEW_PARTS) this.#largeLayouts.set(volume, { layout, readAtMs: performance.now() });
    else this.#largeLayouts.delete(volume);
    return layout;
  }

  /** Like `layoutOf`, but a large one may be a second old. */
  async recentLayoutOf(volume: OpenVolume): Promise<VolumeLayout> {
    const known = this.#largeLayouts.get(volume);
    return known && performance.now() - known.readAtMs < LARGE_LAYOUT_LIFE_MS ? known.layout : this.layoutOf(volume);
  }

  /** The file is revoked when its volume closes, or a reload takes away what it was granted. */
  open(
    { served, head }: MountedVolume,
    request: OpenRequest,
    pickPart?: (layout: VolumeLayout) => VolumePart,
  ): Promise<OpenedNode> {
    const { gateway } = this;
    if (request.forWriting && !mayWrite(served)) throw systemError(Errno.EROFS, 'write to it');
    return Cleanup.onFailure(async (cleanup) => {
      const volume = await gateway.volumes.acquire(served.plan, this.worker);
      volume.on('closing', request.revoke);
      cleanup.add(() => volume.off('closing', request.revoke).release());
      const measure = () => volume.refresh().then(() => volume.facts.sizeBytes);
      await measure();
      // The table may have changed since it was listed, and a write must not go to where a partition was.
      const part = pickPart?.(await this.layoutOf(volume));

      const review = () => {
        const successor = gateway.catalog.successorOf(head);
        if (successor === undefined || (request.forWriting && !mayWrite(successor))) request.revoke();
        else volume.worker.rpc.notify('setLimits', volume.id, served.name, successor.config.limits);
      };
      gateway.on('reloaded', review);
      cleanup.add(() => gateway.off('reloaded', review));
      review();

      const isWritable = mayWrite(served) && !volume.facts.readOnly;
      const source: FileSource =
        volume.worker === request.worker
          ? { kind: 'hosted', volumeId: volume.id, exportSpec: volume.exportSpec(served) }
          : link(volume, served, !isWritable, cleanup);
      return { source, part, identity: identityOf(volume, part), isWritable, measure, release: () => cleanup.run() };
    });
  }
}
