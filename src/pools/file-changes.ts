/** Durable changes to plain files. Each works on a descriptor, so no link that is swapped in meanwhile is followed. */
import { constants, fsync, ftruncate } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Errno } from '../../native/errors.js';
import { HeldFile } from '../../native/held-file.js';
import { Fallocate, libc } from '../../native/libc.js';
import { FICLONE, libcFiles, RENAME_NOREPLACE } from '../../native/libc-files.js';

const NEW_FILE = constants.O_WRONLY | constants.O_CREAT | constants.O_EXCL;
const PROGRESS_POLL_MS = 1000;

/** Like the errors of `node:fs`, it leaves the wording to the caller. */
const errnoError = (result: number) => Object.assign(new Error(`errno ${-result}`), { errno: result });
const sync = (file: HeldFile) => file.calls.run(() => promisify(fsync)(file.fd));
const truncate = (file: HeldFile, sizeBytes: number) => file.calls.run(() => promisify(ftruncate)(file.fd, sizeBytes));
const succeeds = (step: Promise<unknown>) =>
  step.then(
    () => true,
    () => false,
  );

/** One call may take minutes on a large file. It is alive for as long as the file gains or loses blocks. */
function changeDurably<Result>(
  path: string,
  flags: number,
  noteProgress: () => void,
  change: (file: HeldFile) => Promise<Result>,
): Promise<Result> {
  return HeldFile.with(path, flags, async (file) => {
    let lastBytes = 0;
    const look = async () => {
      const { allocatedBytes } = await file.status();
      if (allocatedBytes !== lastBytes) noteProgress();
      lastBytes = allocatedBytes;
    };
    const timer = setInterval(() => file.calls.share('progress', look).catch(() => {}), PROGRESS_POLL_MS).unref();
    try {
      const result = await change(file);
      await sync(file);
      return result;
    } finally {
      clearInterval(timer);
    }
  });
}

export function createFile(path: string, sizeBytes: number, isThick: boolean, noteProgress: () => void): Promise<void> {
  return changeDurably(path, NEW_FILE, noteProgress, async (file) => {
    await truncate(file, sizeBytes);
    const result = isThick ? await file.syscall(libc.fallocate, Fallocate.ALLOCATE, 0, sizeBytes) : 0;
    if (result < 0) throw errnoError(result);
  });
}

/** Makes a file that shares the blocks of `origin`. False if that cannot be done, and nothing was made. */
export async function createSharingFile(origin: HeldFile, path: string, noteProgress: () => void): Promise<boolean> {
  const source = await HeldFile.open(origin.route, constants.O_RDONLY).catch(() => undefined);
  if (source === undefined) return false;
  const share = async (file: HeldFile) => (await file.syscall(libcFiles().ioctlNumber, FICLONE, source.fd)) === 0;
  const isShared = await changeDurably(path, NEW_FILE, noteProgress, share).finally(() => source.close());
  if (!isShared) await fs.unlink(path);
  return isShared;
}

export function resizeFile(place: HeldFile, sizeBytes: number, noteProgress: () => void): Promise<void> {
  return changeDurably(place.route, constants.O_RDWR, noteProgress, (file) => truncate(file, sizeBytes));
}

/** A link never replaces a file. Where the filesystem has no links either, looking first is the best there is. */
async function renameInSteps(from: string, to: string): Promise<boolean> {
  const isLinked = await succeeds(fs.link(from, to));
  if (!isLinked && (await succeeds(fs.lstat(to)))) return false;
  await (isLinked ? fs.unlink(from) : fs.rename(from, to));
  return true;
}

/** False if the new name is taken. */
export function renameFile(folderPath: string, name: string, newName: string): Promise<boolean> {
  return HeldFile.with(folderPath, constants.O_RDONLY | constants.O_DIRECTORY, async (folder) => {
    const result = await folder.syscall(libcFiles().renameAt, name, folder.fd, newName, RENAME_NOREPLACE);
    const isUnsupported = result === -Errno.EINVAL || result === -Errno.ENOSYS;
    if (result < 0 && result !== -Errno.EEXIST && !isUnsupported) throw errnoError(result);
    const isRenamed = isUnsupported
      ? await renameInSteps(join(folder.route, name), join(folder.route, newName))
      : result === 0;
    if (isRenamed) await sync(folder);
    return isRenamed;
  });
}
