/** File operations that fail in one clear line, and that survive a crash. */
import type { Stats } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import { lastingUsers, localUsers } from '../../pools/local-users.js';

/** For `catch`. `action` completes the sentence "cannot ...". */
export function failTo(action: string): (error: unknown) => never {
  return (error) => {
    throw systemError(errnoOf(error), action);
  };
}

export function statIfThere(path: string): Promise<Stats | undefined> {
  return stat(path).catch((error) => (errnoOf(error) === Errno.ENOENT ? undefined : failTo(`examine ${path}`)(error)));
}

/** Makes it durable that `path` was created, renamed or removed. */
export async function syncFolderOf(path: string): Promise<void> {
  const folder = await open(dirname(path)).catch(failTo(`open the folder of ${path}`));
  try {
    await folder.sync();
  } catch (error) {
    // Some network filesystems have no such call.
    if (errnoOf(error) !== Errno.EINVAL) failTo(`sync the folder of ${path}`)(error);
  } finally {
    await folder.close();
  }
}

export async function refuseIfInUse(path: string): Promise<void> {
  const users = await lastingUsers(() => localUsers(path));
  if (users.length > 0)
    throw new BlockgateError(Errno.EBUSY, `${path} is in use: ${users.join(', ')}`, 'Stop that use first');
}
