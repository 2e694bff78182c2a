/**
 * ceph-objectstore-tool writes to any OSD that it opens. So it gets a stand-in for each data folder, whose disks are
 * throw-away overlays in a mount of Blockgate's own.
 */
import { constants } from 'node:fs';
import { copyFile, mkdir, mkdtemp, readdir, realpath, rm, stat, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { KEEPER_FOLDER_PREFIX, type OpenedOsd } from '../../gateway/backends/rebuilt/osd/keeper-link.js';
import { Cleanup } from '../../gateway/cleanup.js';
import { listMounts } from '../../gateway/mount-table.js';
import { BlockgateError, Errno, errnoOf, messageOf, systemError } from '../../native/errors.js';
import { tryLockHeldByte } from '../../native/file-lock.js';
import { HeldFile } from '../../native/held-file.js';
import { KIB } from '../../native/memory.js';
import { onPath } from '../host/paths.js';
import { mountGateway } from '../mount/mount-gateway.js';
import { Gateway } from '../serve/gateway.js';
import { loadServiceConfig } from '../service/config/service-config.js';
import { runObjectstoreTool } from './objectstore-tool.js';

const DISK_NAMES = ['block', 'block.db', 'block.wal'];
const MAX_SETTING_BYTES = 64 * KIB;
/** Each tool replays a journal and fills a cache as it starts. */
const OPENED_AT_ONCE = 4;
const NOT_THE_OSDS_FAULT: number[] = [Errno.EBUSY, Errno.ENOSYS, Errno.EACCES, Errno.EPERM];

/** A running OSD locks this file, and so cannot start while this lock is held. */
async function keepStopped(folder: string, cleanup: Cleanup): Promise<void> {
  const path = join(folder, 'fsid');
  const file = await onPath(path, `open ${path}`, () => HeldFile.open(path, constants.O_RDONLY));
  cleanup.add(() => file.close());
  if (await tryLockHeldByte(file, 0n, 'shared')) return;
  const cause = `the OSD in ${folder} is running, or another tool has it open`;
  throw new BlockgateError(Errno.EBUSY, cause, 'Stop that. A running cluster is read as a rados: source');
}

/** Resolves to the names of its disks. */
async function copySettings(folder: string, standIn: string): Promise<string[]> {
  const names = await readdir(folder);
  for (const name of names.filter((each) => !DISK_NAMES.includes(each) && each !== 'keyring')) {
    const stats = await stat(join(folder, name)).catch(() => undefined);
    if (stats?.isFile() && stats.size <= MAX_SETTING_BYTES) await copyFile(join(folder, name), join(standIn, name));
  }
  return names.filter((name) => DISK_NAMES.includes(name));
}

/** Shows each disk as `directory`/NAME/disk. */
async function mountOverlays(folder: string, disks: string[], directory: string, cleanup: Cleanup): Promise<void> {
  const sources = disks.map((disk) => `${disk}=file:${join(folder, disk)}`);
  const config = await loadServiceConfig({ sources, flags: { snapshot: true, workers: 1 } }, undefined);
  const gateway = await Gateway.start({ ...config.gateway, listeners: [] });
  cleanup.add(() => gateway.stop());
  const mounted = await mountGateway(gateway, { directory, engine: 'native', allowOther: false });
  cleanup.add(() => mounted.unmount());
}

/** Resolves to where the tool shows it. */
async function openOsd(folder: string, work: string, cleanup: Cleanup, signal: AbortSignal): Promise<string> {
  const [standIn, overlays, mountPath] = [join(work, 'data'), join(work, 'disks'), join(work, 'objects')];
  await keepStopped(folder, cleanup);
  for (const each of [standIn, mountPath]) await mkdir(each, { recursive: true });
  const disks = await onPath(folder, `read ${folder}`, () => copySettings(folder, standIn));
  await mountOverlays(folder, disks, overlays, cleanup);
  for (const disk of disks) await symlink(join(overlays, disk, 'disk'), join(standIn, disk));
  await runObjectstoreTool({ label: folder, dataPath: standIn, mountPath }, cleanup, signal);
  return mountPath;
}

/** Removing a folder would go on into a mount that is left in it. */
async function removeUnlessMounted(work: string): Promise<void> {
  if (!(await listMounts()).some(({ directory }) => directory.startsWith(`${work}/`)))
    await rm(work, { recursive: true });
}

/** Rejects for what the user must put right first. An OSD that is broken has a `failure`. */
export async function openOsds(folders: string[], cleanup: Cleanup, signal: AbortSignal): Promise<OpenedOsd[]> {
  const work = await mkdtemp(join(tmpdir(), KEEPER_FOLDER_PREFIX))
    .then((path) => realpath(path))
    .catch((error) => Promise.reject(systemError(errnoOf(error), `make a folder in ${tmpdir()}`, 'Set TMPDIR')));
  cleanup.add(() => removeUnlessMounted(work));
  const cleanups = folders.map(() => new Cleanup());
  cleanup.add(() => Promise.allSettled(cleanups.map((each) => each.run())));
  const osds: OpenedOsd[] = [];
  let refusal: unknown;
  const waiting = folders.entries();
  const openInTurn = async () => {
    for (const [index, folder] of waiting) {
      if (signal.aborted || refusal !== undefined) return;
      try {
        osds[index] = {
          folder,
          mountPath: await openOsd(folder, join(work, String(index)), cleanups[index] as Cleanup, signal),
        };
      } catch (error) {
        if (NOT_THE_OSDS_FAULT.includes(errnoOf(error))) refusal ??= error;
        osds[index] = { folder, failure: messageOf(error) };
      }
    }
  };
  await Promise.all(Array.from({ length: OPENED_AT_ONCE }, openInTurn));
  if (refusal !== undefined) throw refusal;
  return osds;
}
