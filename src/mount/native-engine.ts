/** The main thread's side of the native engine. It owns the descriptor, so a worker's crash leaves nobody waiting. */
import { randomUUID } from 'node:crypto';
import { Cleanup } from '../../gateway/cleanup.js';
import { publishTree } from '../../gateway/fuse/tree-channel.js';
import { log } from '../../gateway/log.js';
import { mountAt } from '../../gateway/mount-table.js';
import { messageOf } from '../../native/errors.js';
import { libc } from '../../native/libc.js';
import type { NativeEngineRequest, RunningEngine } from './engine.js';
import { detachMount, mountFuse } from './kernel-mount.js';
import { Tree } from './tree.js';

export interface NativeEngine extends RunningEngine {
  /** Takes the mount out of the namespace. It serves its open files on, and has `ended` after the last. */
  detach(): Promise<void>;
}

export function startNativeEngine({ directory, allowOther, root, worker }: NativeEngineRequest): Promise<NativeEngine> {
  return Cleanup.onFailure(async (cleanup) => {
    const fd = await mountFuse(directory, allowOther);
    cleanup.add(() => libc.close(fd));
    const tree = new Tree(root, worker);
    const channelName = `blockgate-tree-${randomUUID()}`;
    const unpublish = publishTree(channelName, tree);
    const ended = worker.rpc
      .call('serveFuse', fd, channelName)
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
    cleanup.add(() => worker.rpc.call('stopFuse', fd).catch(() => {}));

    const mount = await mountAt(directory);
    const detach = async () => mount && detachMount(mount);
    cleanup.add(detach);
    return { ended, detach, stop: () => cleanup.run() };
  });
}
