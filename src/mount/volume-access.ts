/** How the tree borrows a gateway's volumes: briefly to look at one, or for as long as a file is open. */
import { Cleanup } from '../../gateway/cleanup.js';
import type { FileGrant, FileIdentity, FileSource } from '../../gateway/fuse/file-tree.js';
import type { VolumeLayout } from '../../gateway/fuse/volume-parts.js';
import { type CopiesAddress, createCopiesAddress } from '../../gateway/hosting/remote-copies.js';
import { createSocketPair } from '../../gateway/io/sockets.js';
import { SocketTransport } from '../../gateway/io/transport.js';
import type { VolumePart } from '../../gateway/nested/parts.js';
import type { WorkerHandle } from '../../gateway/workers/worker-handle.js';
import { Errno, systemError } from '../../native/errors.js';
import { libc } from '../../native/libc.js';
import type { Export, VolumePlan } from '../serve/catalog.js';
import type { Gateway } from '../serve/gateway.js';
import type { OpenVolume } from '../serve/open-volume.js';
import { type Companion, Layouts } from './layouts.js';
import { ObjectViews } from './object-nodes.js';
import type { OpenedNode, OpenRequest } from './tree.js';

const ALLOCATION_CONTEXT_ID = 0;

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

/** A partition of the volume's own table needs no other disk. */
function companionsFor(part: VolumePart | undefined, companions: Companion[]): Companion[] {
  return part === undefined || part.kind === 'partition' ? [] : companions;
}

export function identityOf(volume: OpenVolume, part?: VolumePart, companions: Companion[] = []): FileIdentity {
  const otherIds = companionsFor(part, companions).map(({ volumeId }) => volumeId);
  return {
    volumeId: volume.id,
    poolIdentity: volume.identity,
    version: [JSON.stringify(part ?? 'whole'), ...otherIds].join(),
  };
}

/** Serves a volume on a socket pair, for an engine on another thread. */
function link(
  volume: OpenVolume,
  served: Export,
  readOnly: boolean,
  copies: CopiesAddress,
  cleanup: Cleanup,
): FileSource {
  const [fd, serverFd] = createSocketPair();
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

export interface AccessOptions {
  objects?: ObjectViews;
  /** Whether the single volumes may be disks of one guest. Those of a server belong to clients who must stay apart. */
  joinsDisks?: boolean | undefined;
}

export class VolumeAccess {
  readonly objects: ObjectViews;
  readonly layouts: Layouts;

  /** Volumes that are not open yet open on `worker`, so that a native engine there needs no link. */
  constructor(
    readonly gateway: Gateway,
    private readonly worker: WorkerHandle | undefined,
    { objects = new ObjectViews(), joinsDisks = false }: AccessOptions = {},
  ) {
    this.objects = objects;
    this.layouts = new Layouts({
      of(served) {
        const { fixed } = gateway.catalog;
        return joinsDisks && fixed.includes(served) ? fixed.filter(({ plan }) => plan.key !== served.plan.key) : [];
      },
      acquire: ({ plan }) => gateway.volumes.acquire(this.#planForLooking(plan), worker),
    });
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

  async #hold({ plan }: Export, request: OpenRequest, cleanup: Cleanup): Promise<OpenVolume> {
    const volume = await this.gateway.volumes.acquire(plan, this.worker);
    volume.on('closing', request.revoke);
    cleanup.add(() => volume.off('closing', request.revoke).release());
    return volume;
  }

  /** The file is revoked when a volume under it closes, or a reload takes away what it was granted. */
  open(
    { served, head }: MountedVolume,
    request: OpenRequest,
    pickPart?: (layout: VolumeLayout) => VolumePart,
  ): Promise<OpenedNode> {
    const { gateway } = this;
    if (request.forWriting && !mayWrite(served)) throw systemError(Errno.EROFS, 'write to it');
    return Cleanup.onFailure(async (cleanup) => {
      const volume = await this.#hold(served, request, cleanup);
      const measure = () => volume.refresh().then(() => volume.facts.sizeBytes);
      await measure();
      // The table may have changed since it was listed, and a write must not go to where a partition was.
      const layout = pickPart && (await this.layouts.read(volume, served));
      const part = layout && pickPart(layout);

      const review = () => {
        const successor = gateway.catalog.successorOf(head);
        if (successor === undefined || (request.forWriting && !mayWrite(successor))) request.revoke();
        else volume.worker.rpc.notify('setLimits', volume.id, served.name, successor.config.limits);
      };
      gateway.on('reloaded', review);
      cleanup.add(() => gateway.off('reloaded', review));
      review();

      const isWritable = mayWrite(served) && !volume.facts.readOnly;
      const { count } = createCopiesAddress();
      const sourceOf = (held: OpenVolume, through: Export, readOnly: boolean): FileSource =>
        held.worker === request.worker
          ? { kind: 'hosted', volumeId: held.id, exportSpec: held.exportSpec(through) }
          : link(held, through, readOnly, createCopiesAddress(count), cleanup);
      const source = sourceOf(volume, served, !isWritable);
      const companions: FileGrant['companions'] = [];
      for (const other of companionsFor(part, layout?.companions ?? [])) {
        const held = await this.#hold(other.served, request, cleanup);
        if (held.id !== other.volumeId) throw systemError(Errno.ESTALE, `use ${held.label}, which was just replaced`);
        companions.push({ name: other.served.name, source: sourceOf(held, other.served, true) });
      }
      const identity = identityOf(volume, part, layout?.companions);
      return {
        source,
        part,
        companions,
        knownProblems: layout?.problems,
        identity,
        isWritable,
        measure,
        release: () => cleanup.run(),
      };
    });
  }
}
