/** Questions about paths that users name, which may lie on a disk or a server that has stalled. */
import { access, constants, stat } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { BlockingCalls, type Patience } from '../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';

export function callsNear(path: string): BlockingCalls {
  return BlockingCalls.of(`the filesystem of ${dirname(resolve(path))}`);
}

/** Runs a call of `node:fs` on `path`, or gives up with ETIMEDOUT. `action` completes the sentence "cannot ...". */
export function onPath<Result>(
  path: string,
  action: string,
  call: () => Promise<Result>,
  { remedy, ...patience }: Patience<Result> & { remedy?: string } = {},
) {
  return callsNear(path)
    .promptly(action, call, patience)
    .catch((error) =>
      Promise.reject(error instanceof BlockgateError ? error : systemError(errnoOf(error), action, remedy)),
    );
}

/** 0 if `path` can be used in the given way. Rejects only if the filesystem does not answer. */
export function accessErrno(path: string, mode = constants.F_OK): Promise<number> {
  return onPath(path, `examine ${path}`, () => access(path, mode).then(() => 0, errnoOf));
}

export async function exists(path: string): Promise<boolean> {
  return (await accessErrno(path)) === 0;
}

export function statOf(path: string) {
  return onPath(path, `find ${path}`, () => stat(path));
}

/** Throws unless files can be made in `folder`, which may still have to be made itself. */
export async function checkCanHoldFiles(folder: string, remedy: string): Promise<void> {
  let existing = resolve(folder);
  while (existing !== '/' && !(await exists(existing))) existing = dirname(existing);
  const errno = await accessErrno(`${existing}/.`, constants.W_OK);
  if (errno !== 0) throw systemError(errno, `write to ${folder}`, remedy);
}

export async function isOnReadOnlyFilesystem(path: string): Promise<boolean> {
  return (await accessErrno(path, constants.W_OK)) === Errno.EROFS;
}
