/** The folder under which `browse` mounts, and the folders that it makes there. */
import { rmdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Cleanup } from '../../gateway/cleanup.js';
import { log } from '../../gateway/log.js';
import { listMounts, type MountEntry } from '../../gateway/mount-table.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { onPath } from '../host/paths.js';
import { detachMount } from '../mount/kernel-mount.js';
import { checkEmpty, provideFolder } from '../mount/mount-point.js';
import { isBrowseLoop, isOrphaned, waitUntilFreed } from './loop-device.js';

/** Unmounts a filesystem, busy or not, and with that frees its loop device. */
export async function unmountFilesystem(mount: MountEntry): Promise<void> {
  await detachMount(mount);
  await waitUntilFreed(mount.source);
}

/** Removes `folder` and those above it as far as they are empty, up to but without `top`. */
export async function pruneFolders(top: string, folder: string): Promise<void> {
  for (let path = folder; path !== top; path = dirname(path))
    await onPath(top, `remove ${path}`, () => rmdir(path).catch(() => {}));
}

/** Creates the folder if need be, and clears what a killed `browse` has left in it. Resolves to its real path. */
export async function prepareBrowseFolder(directory: string, cleanup: Cleanup): Promise<string> {
  const top = await provideFolder(directory, cleanup);
  for (const mount of await listMounts()) {
    if (!mount.directory.startsWith(join(top, '/')) || !(await isBrowseLoop(mount.source))) continue;
    if (!(await isOrphaned(mount.source))) {
      throw new BlockgateError(
        Errno.EBUSY,
        `another Blockgate is mounted in ${top}`,
        'Stop it, or name another folder',
      );
    }
    await unmountFilesystem(mount);
    await pruneFolders(top, mount.directory);
    log.info(`cleared a dead mount on ${mount.directory}`);
  }
  await checkEmpty(top);
  return top;
}
