/** Mounts the filesystems of volumes: each on a loop device, over an overlay, over a file of a hidden FUSE mount. */
import { mkdtemp, realpath, rmdir } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Passphrases } from '../../gateway/backends/luks/passphrases.js';
import { Cleanup } from '../../gateway/cleanup.js';
import type { WorkerHandle } from '../../gateway/workers/worker-handle.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { stopPromptly } from '../copy/stop-promptly.js';
import { Watchdog } from '../copy/watchdog.js';
import { onPath } from '../host/paths.js';
import { startNativeEngine } from '../mount/native-engine.js';
import { isFileName } from '../mount/tree.js';
import { VolumeAccess } from '../mount/volume-access.js';
import { Tools } from '../pools/tool.js';
import type { Export } from '../serve/catalog.js';
import { Gateway } from '../serve/gateway.js';
import { EXPORT_DEFAULTS, GATEWAY_DEFAULTS } from '../serve/gateway-config.js';
import { canAsk, passphrasesIn, withTyped } from '../sources/luks/key-sources.js';
import { type DiskSource, formatSource } from '../sources/source.js';
import { prepareBrowseFolder } from './browse-folder.js';
import { Candidates } from './candidates.js';
import { Mounter } from './mounter.js';

export interface NamedDisk {
  /** Of its folder, if there are several disks. */
  name: string;
  source: DiskSource;
}

export interface BrowseSession {
  /** What is left out or in doubt. All of it has been logged. */
  problems: string[];
  /** Resolves once all filesystems were unmounted from outside. Rejects if they can no longer be read. */
  ended: Promise<void>;
  close(): Promise<void>;
}

function surveying<Result>(served: Export, finding: Promise<Result>): Promise<Result> {
  const watchdog = new Watchdog(formatSource(served.plan.source));
  return watchdog.unlessStalled(watchdog.watch('read the partitions', finding));
}

/** Without a key file, it asks once for each LUKS volume that the answers so far leave locked. */
async function unlockParts(disks: Export[], candidates: Candidates, worker: WorkerHandle, given: Passphrases) {
  let passphrases = given;
  await worker.rpc.call('unlockPartsWith', passphrases);
  if (given.secrets.length > 0 || !canAsk()) return;
  for (const served of disks) {
    for (const asked = new Set<string>(); ; ) {
      const place = (await surveying(served, candidates.lockedPlaces(served))).find((each) => !asked.has(each));
      if (place === undefined) break;
      asked.add(place);
      passphrases = await withTyped(passphrases, `${place} of ${formatSource(served.plan.source)}`);
      await worker.rpc.call('unlockPartsWith', passphrases);
    }
  }
}

/** Starts a gateway that only reads the disks, and mounts their candidates where no other user can see them. */
async function exposeCandidates(disks: NamedDisk[], label: string, keyFiles: string[], cleanup: Cleanup) {
  const exports = disks.map((disk) => ({ ...EXPORT_DEFAULTS, ...disk, readOnly: true }));
  const gateway = await Gateway.start({ ...GATEWAY_DEFAULTS, listeners: [], exports, workers: 1 });
  cleanup.add(() => stopPromptly(label, gateway.stop()));
  const { worker } = await gateway.workers.place();
  const candidates = new Candidates(new VolumeAccess(gateway, worker, { joinsDisks: true }));
  await unlockParts(gateway.catalog.fixed, candidates, worker, await passphrasesIn(keyFiles, cleanup));
  for (const served of gateway.catalog.fixed)
    await surveying(served, candidates.addDisk(served, disks.length > 1 ? `${served.name}/` : ''));
  const action = `create a folder in ${tmpdir()}`;
  const directory = await onPath(tmpdir(), action, () =>
    mkdtemp(join(tmpdir(), 'blockgate-')).then(
      (path) => realpath(path),
      (error) => Promise.reject(systemError(errnoOf(error), action, 'Set TMPDIR')),
    ),
  );
  const removeDirectory = () => onPath(directory, `remove ${directory}`, () => rmdir(directory)).catch(() => {});
  cleanup.add(removeDirectory);
  const engine = await startNativeEngine({ directory, allowOther: false, root: () => candidates.root, worker });
  cleanup.add(() => stopPromptly(label, engine.stop()));
  return {
    candidates: candidates.all.map((candidate) => ({ ...candidate, file: join(directory, candidate.file) })),
    problems: candidates.problems,
    ended: engine.ended,
    /** The loop devices keep it alive, and a crash then leaves no dead FUSE mount. */
    hide: () => engine.detach().then(removeDirectory),
  };
}

function checkNames(disks: NamedDisk[]): void {
  const unfit = disks.length > 1 ? disks.find(({ name }) => !isFileName(name)) : undefined;
  if (unfit === undefined) return;
  const cause = `no folder can be named ${JSON.stringify(unfit.name)}`;
  throw new BlockgateError(Errno.EINVAL, cause, `Write NAME=${formatSource(unfit.source)}`);
}

/** A filesystem that cannot be mounted is logged and left out. Rejects, leaving nothing, if that was all of them. */
export function startBrowsing(disks: NamedDisk[], directory: string, keyFiles: string[] = []): Promise<BrowseSession> {
  const label = disks.map(({ source }) => formatSource(source)).join(' with ');
  return Cleanup.onFailure(async (cleanup) => {
    if (process.geteuid?.() !== 0) {
      const remedy = 'Run it as root, or use `blockgate mount`, which shows the partitions as files';
      throw new BlockgateError(Errno.EPERM, 'only root can mount the filesystems of a volume', remedy);
    }
    checkNames(disks);
    const top = await prepareBrowseFolder(directory, cleanup);
    const exposed = await exposeCandidates(disks, label, keyFiles, cleanup);
    const mounter = new Mounter(new Tools(label), top, cleanup);
    for (const candidate of exposed.candidates) await mounter.mount(candidate);
    if (mounter.mountedCount === 0) {
      const remedy = 'The log says why. `blockgate mount` shows its partitions and logical volumes as files';
      throw new BlockgateError(Errno.ENOENT, `${label} holds no filesystem that can be mounted`, remedy);
    }
    await exposed.hide();
    const ended = exposed.ended.then((how) => {
      if (how === 'crashed') throw new BlockgateError(Errno.EIO, `the worker that read ${label} has crashed`);
    });
    return { problems: [...exposed.problems, ...mounter.problems], ended, close: () => cleanup.run() };
  });
}
