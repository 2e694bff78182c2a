/** The folder that something is about to be mounted on. */
import { mkdir, readdir, realpath, rmdir, statfs } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import type { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { mountAt } from '../../gateway/mount-table.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { callsAt, detachMount, FILESYSTEM_TYPE } from './kernel-mount.js';

/** A dead mount fails at once. One that takes longer belongs to a process that is stopped. */
const PROBE_TIMEOUT_MS = 5000;

export interface MountPlace {
  /** As the mount table would show it. */
  directory: string;
  /** Whether it was made for the mount, and goes with it. */
  isTemporary: boolean;
}

/** One that is in use, as by a mount, stays. */
export function removeFolder(path: string): Promise<void> {
  return callsAt(path)
    .promptly(`remove ${path}`, () => rmdir(path))
    .catch(() => {});
}

/** Creates the folder if it is missing, until `cleanup`. Resolves to the path that the mount table would show. */
export function provideFolder(directory: string, cleanup: Cleanup, onCreated = () => {}): Promise<string> {
  const path = resolve(directory);
  return callsAt(path).promptly(`prepare ${path}`, async () => {
    try {
      await mkdir(path, 0o700);
      cleanup.add(() => removeFolder(path));
      onCreated();
    } catch (error) {
      const isThere = errnoOf(error) === Errno.EEXIST || errnoOf(error) === Errno.ENOTCONN;
      if (!isThere) throw systemError(errnoOf(error), `create ${path}`, 'Name an empty folder, or a new one in yours');
    }
    return realpath(path).catch(async (error) => {
      if (errnoOf(error) !== Errno.ENOTCONN) throw systemError(errnoOf(error), `find ${path}`);
      return join(await realpath(dirname(path)), basename(path));
    });
  });
}

export async function checkEmpty(path: string): Promise<void> {
  const remedy = 'Name an empty folder, or a new one';
  const list = () => readdir(path).catch((error) => Promise.reject(systemError(errnoOf(error), `use ${path}`, remedy)));
  const names = await callsAt(path).promptly(`list ${path}`, list);
  if (names.length > 0) throw new BlockgateError(Errno.ENOTEMPTY, `${path} is not empty`, remedy);
}

/** The kernel caches what `stat` says, but always asks the server for `statfs`. */
function isDead(path: string): Promise<boolean> {
  return callsAt(path)
    .promptly(`probe ${path}`, () => statfs(path), { patienceMs: PROBE_TIMEOUT_MS })
    .then(
      () => false,
      (error) => errnoOf(error) === Errno.ENOTCONN,
    );
}

/** Like `provideFolder`, and clears the mount of a gateway that has crashed. The folder must be empty. */
export async function prepareMountPoint(directory: string, cleanup: Cleanup): Promise<MountPlace> {
  let isTemporary = false;
  const path = await provideFolder(directory, cleanup, () => {
    isTemporary = true;
  });
  for (let mount = await mountAt(path); mount?.type === FILESYSTEM_TYPE; mount = await mountAt(path)) {
    if (!(await isDead(path))) {
      throw new BlockgateError(
        Errno.EBUSY,
        `another Blockgate is mounted on ${path}`,
        'Stop it, or name another folder',
      );
    }
    await detachMount(mount);
    log.info(`cleared a dead mount on ${path}`);
  }
  await checkEmpty(path);
  return { directory: path, isTemporary };
}
