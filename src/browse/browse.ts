/** Mounts the filesystems of a volume: each on a loop device, over an overlay, over a file of a hidden FUSE mount. */
import { mkdir, mkdtemp, realpath, rmdir } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { mountAt } from '../../gateway/mount-table.js';
import { BlockgateError, Errno, errnoOf, messageOf, systemError } from '../../native/errors.js';
import { stopPromptly } from '../copy/stop-promptly.js';
import { Watchdog } from '../copy/watchdog.js';
import { onPath } from '../host/paths.js';
import { startNativeEngine } from '../mount/native-engine.js';
import { VolumeAccess } from '../mount/volume-access.js';
import { Tools } from '../pools/tool.js';
import type { Export } from '../serve/catalog.js';
import { Gateway } from '../serve/gateway.js';
import { EXPORT_DEFAULTS, GATEWAY_DEFAULTS } from '../serve/gateway-config.js';
import { type DiskSource, diskName, formatSource } from '../sources/source.js';
import { prepareBrowseFolder, pruneFolders, unmountFilesystem } from './browse-folder.js';
import { findCandidates } from './candidates.js';
import { checkSelfContained, type Filesystem, identify, mountFilesystem } from './filesystem.js';
import { withLoopDevice } from './loop-device.js';

export interface BrowseSession {
  /** Resolves once all filesystems were unmounted from outside. Rejects if they can no longer be read. */
  ended: Promise<void>;
  close(): Promise<void>;
}

/** Starts a gateway that only reads the source, and mounts its candidates where no other user can see them. */
async function exposeCandidates(source: DiskSource, cleanup: Cleanup) {
  const exports = [{ ...EXPORT_DEFAULTS, name: diskName(source), source, readOnly: true }];
  const gateway = await Gateway.start({ ...GATEWAY_DEFAULTS, listeners: [], exports, workers: 1 });
  const label = formatSource(source);
  cleanup.add(() => stopPromptly(label, gateway.stop()));
  const { worker } = await gateway.workers.place();
  const watchdog = new Watchdog(label);
  const finding = findCandidates(new VolumeAccess(gateway, worker), gateway.catalog.fixed[0] as Export);
  const { root, candidates } = await watchdog.unlessStalled(watchdog.watch('read the partitions', finding));
  const action = `create a folder in ${tmpdir()}`;
  const directory = await onPath(tmpdir(), action, () =>
    mkdtemp(join(tmpdir(), 'blockgate-')).then(
      (path) => realpath(path),
      (error) => Promise.reject(systemError(errnoOf(error), action, 'Set TMPDIR')),
    ),
  );
  const removeDirectory = () => onPath(directory, `remove ${directory}`, () => rmdir(directory)).catch(() => {});
  cleanup.add(removeDirectory);
  const engine = await startNativeEngine({ directory, allowOther: false, root: () => root, worker });
  cleanup.add(() => stopPromptly(label, engine.stop()));
  return {
    files: candidates.map(({ place, file }) => ({ place, file: join(directory, file) })),
    ended: engine.ended,
    /** The loop devices keep it alive, and a crash then leaves no dead FUSE mount. */
    hide: () => engine.detach().then(removeDirectory),
  };
}

async function mountOne(
  tools: Tools,
  file: string,
  filesystem: Filesystem,
  directory: string,
  cleanup: Cleanup,
): Promise<void> {
  await checkSelfContained(tools, file, filesystem);
  await onPath(directory, `create ${directory}`, () => mkdir(directory, { recursive: true }));
  await withLoopDevice(file, async (device) => {
    await mountFilesystem(tools, device, directory, filesystem);
    const mount = await mountAt(directory);
    if (mount !== undefined) cleanup.add(() => unmountFilesystem(mount));
  });
}

/** A filesystem that cannot be mounted is logged and left out. Rejects, leaving nothing, if that was all of them. */
export function startBrowsing(source: DiskSource, directory: string): Promise<BrowseSession> {
  const label = formatSource(source);
  return Cleanup.onFailure(async (cleanup) => {
    if (process.geteuid?.() !== 0) {
      const remedy = 'Run it as root, or use `blockgate mount`, which shows the partitions as files';
      throw new BlockgateError(Errno.EPERM, 'only root can mount the filesystems of a volume', remedy);
    }
    const top = await prepareBrowseFolder(directory, cleanup);
    const exposed = await exposeCandidates(source, cleanup);
    const tools = new Tools(label);
    let mountedCount = 0;
    for (const { place, file } of exposed.files) {
      const filesystem = await identify(tools, file);
      if (filesystem === undefined || filesystem.type === 'LVM2_member') continue;
      const target = join(top, place);
      cleanup.add(() => pruneFolders(top, target));
      try {
        if (!filesystem.isMountable) throw new BlockgateError(Errno.ENOTSUP, 'that is no filesystem');
        await mountOne(tools, file, filesystem, target, cleanup);
        mountedCount++;
        log.info(`mounted ${filesystem.type} on ${target}`);
      } catch (error) {
        if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
        await pruneFolders(top, target);
        log.warn(`${place} (${filesystem.type}) is left out: ${messageOf(error)}`);
      }
    }
    if (mountedCount === 0) {
      const remedy = '`blockgate mount` shows its partitions and logical volumes as files';
      throw new BlockgateError(Errno.ENOENT, `${label} holds no filesystem that can be mounted`, remedy);
    }
    await exposed.hide();
    const ended = exposed.ended.then((how) => {
      if (how === 'crashed') throw new BlockgateError(Errno.EIO, `the worker that read ${label} has crashed`);
    });
    return { ended, close: () => cleanup.run() };
  });
}
