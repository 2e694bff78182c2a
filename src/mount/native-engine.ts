/** The main thread's side of the native engine. It owns the descriptor, so a worker's crash leaves nobody waiting. */
import { randomUUID } from 'node:crypto';
import { Cleanup } from '../../gateway/cleanup.js';
import { publishTree } from '../../gateway/fuse/tree-channel.js';
import { log } from '../../gateway/log.js';
import { mountAt } from '../../gateway/mount-table.js';
import { messageOf } from '../../native/errors.js';
import { duplicate, libc } from '../../native/libc.js';
import type { MountRecord, NativeEngineRequest, RunningEngine } from './engine.js';
import { detachMount, mountFuse } from './kernel-mount.js';
import { type Lineage, reopenFiles } from './reopen-files.js';
import { Tree } from './tree.js';

export interface NativeEngine extends RunningEngine {
  /** Takes the mount out of the namespace. It serves its open files on, and has `ended` after the last. */
  detach(): Promise<void>;
}

/** `fd` is closed with it. One that `isInherited` stands still until its worker resumes. */
function runEngine(fd: number, { directory, root, worker }: NativeEngineRequest, isInherited: boolean) {
  const tree = new Tree(root, worker);
  const channelName = `blockgate-tree-${randomUUID()}`;
  const unpublish = publishTree(channelName, tree);
  const ended = worker.rpc
    .call('serveFuse', fd, channelName, isInherited)
    .then(
      () => 'unmounted' as const,
      (error) => {
        if (worker.hasEnded) return 'crashed' as const;
        log.error(`cannot serve ${directory}: ${messageOf(error)}`);
        return 'unmounted' as const;
      },
    )
    .finally(() => {
      unpublish();
      void tree.abandon();
    });
  let closed: Promise<void> | undefined;
  const close = (manner: 'stop' | 'abandon') =>
    (closed ??= worker.rpc
      .call('stopFuse', fd, manner)
      .catch(() => {})
      .then(() => void libc.close(fd)));

  /** `device` tells the mount from a later one in the same place. */
  const engineFor = (device: string | undefined): NativeEngine => {
    const detach = async () => (device === undefined ? undefined : detachMount({ directory, device }));
    return {
      ended,
      detach,
      stop: () => closed ?? detach().finally(() => close('stop')),
      abandon: () => close('abandon'),
      async pause() {
        const state = await worker.rpc.call('pauseFuse', fd);
        return state && { fd, device, state };
      },
    };
  };
  return { tree, close, engineFor };
}

export function startNativeEngine(request: NativeEngineRequest): Promise<NativeEngine> {
  const { directory, allowOther } = request;
  return Cleanup.onFailure(async (cleanup) => {
    const { close, engineFor } = runEngine(await mountFuse(directory, allowOther), request, false);
    cleanup.add(() => close('stop'));
    return engineFor((await mountAt(directory))?.device);
  });
}

/** Gets ready to serve the mount of another process, and does so once its worker resumes. */
export function inheritNativeEngine(
  request: NativeEngineRequest,
  { fd, device, state }: MountRecord,
  lineage: Lineage,
): Promise<NativeEngine> {
  return Cleanup.onFailure(async (cleanup) => {
    const ownFd = duplicate(fd);
    const { tree, close, engineFor } = runEngine(ownFd, request, true);
    cleanup.add(() => close('abandon'));
    await request.worker.rpc.call('restoreFuse', ownFd, state, await reopenFiles(tree, state.files, lineage));
    return engineFor(device);
  });
}
