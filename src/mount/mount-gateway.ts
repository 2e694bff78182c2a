import { realpath } from 'node:fs/promises';
import { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import type { Gateway } from '../serve/gateway.js';
import type { FuseEngine, MountRecord, NativeEngineRequest, RunningEngine } from './engine.js';
import { exportsRoot } from './export-nodes.js';
import { startFuseNativeEngine } from './fuse-native-engine.js';
import { callsAt } from './kernel-mount.js';
import { type MountPlace, prepareMountPoint, removeFolder } from './mount-point.js';
import { inheritNativeEngine, startNativeEngine } from './native-engine.js';
import { ObjectViews } from './object-nodes.js';
import type { Lineage } from './reopen-files.js';
import { VolumeAccess } from './volume-access.js';

export interface MountOptions {
  directory: string;
  engine: FuseEngine;
  allowOther: boolean;
  /** Lets an array or a volume group span the exports. */
  joinsDisks?: boolean;
}

export interface GatewayMount {
  /** Call it before the gateway stops, even if the mount has `ended`. */
  unmount(): Promise<void>;
  /** Resolves if the tree is unmounted from outside. */
  ended: Promise<void>;
  /** Resolves once it stands still, which it does until the gateway resumes. Undefined if there is nothing to pass on. */
  pause(): Promise<(MountRecord & MountPlace) | undefined>;
  /** For one that stands still: the mount is another process's, and `unmount` will leave it alone. */
  abandon(): Promise<void>;
}

/** The mount answers for all exports, so its worker must not block for as long as it runs there. */
function onWorker(
  gateway: Gateway,
  options: MountOptions,
  objects: ObjectViews,
  start: (request: NativeEngineRequest) => Promise<RunningEngine>,
): Promise<RunningEngine> {
  return Cleanup.onFailure(async (cleanup) => {
    const { worker, leave } = await gateway.workers.place({ preferred: gateway.volumes.open[0]?.worker });
    cleanup.add(leave);
    const access = new VolumeAccess(gateway, worker, { objects, joinsDisks: options.joinsDisks });
    const engine = await start({ ...options, worker, root: exportsRoot(access) });
    void engine.ended.then(leave);
    return engine;
  });
}

function startEngine(gateway: Gateway, options: MountOptions, objects: ObjectViews): Promise<RunningEngine> {
  if (options.engine === 'native') return onWorker(gateway, options, objects, startNativeEngine);
  const access = new VolumeAccess(gateway, undefined, { objects, joinsDisks: options.joinsDisks });
  return startFuseNativeEngine({ ...options, root: exportsRoot(access) });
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

/** If the engine's worker crashes, the tree is mounted anew. */
async function supervise(
  first: Promise<RunningEngine>,
  start: () => Promise<RunningEngine>,
  place: MountPlace,
  cleanup: Cleanup,
): Promise<GatewayMount> {
  let running = first;
  let isUnmounting = false;
  cleanup.add(async () => {
    isUnmounting = true;
    await (await running.catch(() => undefined))?.stop();
  });
  await running;

  const restartAfterCrashes = async () => {
    for (let engine = await running; (await engine.ended) === 'crashed' && !isUnmounting; engine = await running) {
      log.error(`mounting ${place.directory} again after a crash; the files that were open in it have failed`);
      running = engine.stop().then(start);
    }
  };
  const ended = new Promise<void>((resolve) => {
    void restartAfterCrashes()
      .catch((error) => log.error(messageOf(error)))
      .then(() => isUnmounting || resolve());
  });
  let unmounted: Promise<void> | undefined;
  return {
    ended,
    unmount: () => (unmounted ??= cleanup.run()),
    async pause() {
      const record = await (await running.catch(() => undefined))?.pause?.();
      return record && { ...record, ...place };
    },
    async abandon() {
      isUnmounting = true;
      await (await running).abandon?.();
    },
  };
}

function objectViewsUntil(cleanup: Cleanup): ObjectViews {
  const objects = new ObjectViews();
  cleanup.add(() => objects.closeIdle());
  return objects;
}

/** Shows the exports of a gateway as a tree of files. */
export function mountGateway(gateway: Gateway, options: MountOptions): Promise<GatewayMount> {
  return Cleanup.onFailure(async (cleanup) => {
    const place = await prepareMountPoint(options.directory, cleanup);
    const { directory } = place;
    await checkNotExported(gateway, directory);
    const objects = objectViewsUntil(cleanup);
    const start = () => startEngine(gateway, { ...options, directory }, objects);
    const mount = await supervise(start(), start, place, cleanup);
    log.info(`mounted on ${directory}`);
    return mount;
  });
}

/** Gets ready to serve a predecessor's mount, and does so once the gateway resumes. Until then, only `abandon` it. */
export function inheritMount(
  gateway: Gateway,
  options: MountOptions,
  record: MountRecord & MountPlace,
  lineage: Lineage,
): Promise<GatewayMount> {
  return Cleanup.onFailure((cleanup) => {
    const { directory, isTemporary } = record;
    if (isTemporary) cleanup.add(() => removeFolder(directory));
    const objects = objectViewsUntil(cleanup);
    const start = () => startEngine(gateway, { ...options, directory }, objects);
    const first = onWorker(gateway, { ...options, directory }, objects, (request) =>
      inheritNativeEngine(request, record, lineage),
    );
    return supervise(first, start, { directory, isTemporary }, cleanup);
  });
}
