import { realpath } from 'node:fs/promises';
import { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import type { WorkerHandle } from '../../gateway/workers/worker-pool.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import type { Gateway } from '../serve/gateway.js';
import type { FuseEngine, RunningEngine } from './engine.js';
import { exportsRoot } from './export-nodes.js';
import { startFuseNativeEngine } from './fuse-native-engine.js';
import { callsAt } from './kernel-mount.js';
import { prepareMountPoint } from './mount-point.js';
import { startNativeEngine } from './native-engine.js';
import { ObjectViews } from './object-nodes.js';
import { VolumeAccess } from './volume-access.js';

export interface MountOptions {
  directory: string;
  engine: FuseEngine;
  allowOther: boolean;
}

export interface GatewayMount {
  /** Call it before the gateway stops, even if the mount has `ended`. */
  unmount(): Promise<void>;
  /** Resolves if the tree is unmounted from outside. */
  ended: Promise<void>;
}

function startEngine(gateway: Gateway, options: MountOptions, objects: ObjectViews): Promise<RunningEngine> {
  const rootFor = (worker?: WorkerHandle) => exportsRoot(new VolumeAccess(gateway, worker, objects));
  if (options.engine === 'fuse-native') return startFuseNativeEngine({ ...options, root: rootFor() });
  const worker = gateway.volumes.open[0]?.worker ?? gateway.workers.leastLoaded();
  return startNativeEngine({ ...options, worker, root: rootFor(worker) });
}

/** Listing such a pool would list the mount, which would list the pool. */
async function checkNotExported({ catalog }: Gateway, directory: string): Promise<void> {
  const folders = catalog.configs.flatMap(({ source }) =>
    source.kind === 'pool' && source.pool.backend === 'dir' ? source.pool.path : [],
  );
  const resolve = (path: string) =>
    callsAt(path)
      .promptly(`find ${path}`, () => realpath(path))
      .catch(() => undefined);
  if (!(await Promise.all(folders.map(resolve))).includes(directory)) return;
  throw new BlockgateError(Errno.EINVAL, `${directory} is the pool to be mounted`, 'Mount it on another folder');
}

/** Shows the exports of a gateway as a tree of files. If the engine's worker crashes, the tree is mounted anew. */
export function mountGateway(gateway: Gateway, options: MountOptions): Promise<GatewayMount> {
  return Cleanup.onFailure(async (cleanup) => {
    const directory = await prepareMountPoint(options.directory, cleanup);
    await checkNotExported(gateway, directory);
    const objects = new ObjectViews();
    cleanup.add(() => objects.closeIdle());
    const start = () => startEngine(gateway, { ...options, directory }, objects);
    let running = start();
    let isUnmounting = false;
    cleanup.add(async () => {
      isUnmounting = true;
      await (await running.catch(() => undefined))?.stop();
    });
    await running;
    log.info(`mounted on ${directory}`);

    const supervise = async () => {
      for (let engine = await running; (await engine.ended) === 'crashed' && !isUnmounting; engine = await running) {
        log.error(`mounting ${directory} again after a crash; the files that were open in it have failed`);
        running = engine.stop().then(start);
      }
    };
    const ended = new Promise<void>((resolve) => {
      void supervise()
        .catch((error) => log.error(messageOf(error)))
        .then(() => isUnmounting || resolve());
    });
    let unmounted: Promise<void> | undefined;
    return { ended, unmount: () => (unmounted ??= cleanup.run()) };
  });
}
