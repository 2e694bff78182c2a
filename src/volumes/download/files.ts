/** File operations that fail in one clear line, and that survive a crash. */
import type { Stats } from 'node:fs';
import { open, rm, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import { STALL_MS } from '../../copy/watchdog.js';
import { onPath } from '../../host/paths.js';
import { PinnedFile } from '../../host/pinned-file.js';
import { lastingUsers, localUsers } from '../../pools/local-users.js';

/** For `catch`. `action` completes the sentence "cannot ...". */
export function failTo(action: string): (error: unknown) => never {
  return (error) => {
    throw systemError(errnoOf(error), action);
  };
}

export function statIfThere(path: string): Promise<Stats | undefined> {
  return onPath(path, `examine ${path}`, () => stat(path)).catch((error) =>
    errnoOf(error) === Errno.ENOENT ? undefined : Promise.reject(error),
  );
}

/** For a call that waits until something is on the disk. */
export const SYNC_PATIENCE = { patienceMs: STALL_MS };

/** Makes it durable that `path` was created, renamed or removed. */
export function syncFolderOf(path: string): Promise<void> {
  const sync = async () => {
    const folder = await open(dirname(path));
    await folder
      .sync()
      // Some network filesystems have no such call.
      .catch((error) => errnoOf(error) === Errno.EINVAL || Promise.reject(error))
      .finally(() => folder.close());
  };
  return onPath(path, `sync the folder of ${path}`, sync, SYNC_PATIENCE);
}

/** Runs a call that takes `path` from its file. Freeing a large file takes long, so that happens afterwards. */
export async function displace(path: string, action: string, call: () => Promise<void>): Promise<void> {
  const old = await PinnedFile.open(path).catch((error) =>
    errnoOf(error) === Errno.ETIMEDOUT ? Promise.reject(error) : undefined,
  );
  await onPath(path, action, call).finally(() => void old?.close().catch(() => {}));
}

export function removeIfThere(path: string): Promise<void> {
  return displace(path, `remove ${path}`, () => rm(path, { force: true }));
}

export async function refuseIfInUse(path: string): Promise<void> {
  const users = await lastingUsers(() => localUsers(path));
  if (users.length > 0)
    throw new BlockgateError(Errno.EBUSY, `${path} is in use: ${users.join(', ')}`, 'Stop that use first');
}
