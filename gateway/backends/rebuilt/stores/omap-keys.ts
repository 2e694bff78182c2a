/**
 * ceph-objectstore-tool shows an omap as a folder, with a file for each key. The kernel fails a listing at the first
 * name with a slash in it, as the keys of Kubernetes' metadata have, so this steps over those.
 */
import { constants } from 'node:fs';
import { Errno, errnoOf, systemError } from '../../../../native/errors.js';
import { stringIn } from '../../../../native/ffi.js';
import { HeldFile } from '../../../../native/held-file.js';
import { libc, Seek } from '../../../../native/libc.js';
import { libcFiles } from '../../../../native/libc-files.js';
import { KIB } from '../../../../native/memory.js';
import type { FolderCalls } from './folder-calls.js';

export const FUSE_MAGIC = 0x65735546;
/** Where the fields of `struct dirent64` are. */
const Entry = { LENGTH: 16, NAME: 19 } as const;
const BATCH_BYTES = 32 * KIB;
/** More failures in a row than this are no names. */
const MAX_STEPS = 4096;

async function* namesIn(folder: HeldFile): AsyncGenerator<string> {
  const batch = Buffer.alloc(BATCH_BYTES);
  for (let stepCount = 0; ; ) {
    const filledBytes = await folder.syscall(libcFiles().readFolder, batch, batch.length, Buffer.alloc(8));
    if (filledBytes === 0) return;
    if (filledBytes > 0) stepCount = 0;
    for (let at = 0; at < filledBytes; at += batch.readUInt16LE(at + Entry.LENGTH))
      yield stringIn(batch.subarray(at + Entry.NAME));
    if (filledBytes > 0) continue;
    // The tool numbers the keys as they come.
    const mayStep =
      filledBytes === -Errno.EIO && stepCount++ < MAX_STEPS && (await folder.filesystemMagic()) === FUSE_MAGIC;
    if (!mayStep || (await folder.syscall(libc.lseek, 1, Seek.CURRENT)) < 0)
      throw systemError(-filledBytes, `list ${folder.name}`);
  }
}

/** The tool lists keys in order, so in its folders the listing ends at `lastKey`. */
export function listOmapKeys(calls: FolderCalls, path: string, lastKey?: string): Promise<string[]> {
  const list = async (folder: HeldFile, noteProgress: () => void) => {
    const keys: string[] = [];
    const isSorted = lastKey !== undefined && (await folder.filesystemMagic()) === FUSE_MAGIC;
    for await (const name of namesIn(folder)) {
      if (name !== '.' && name !== '..') keys.push(name);
      if (isSorted && name === lastKey) break;
      noteProgress();
    }
    return keys;
  };
  return calls.ask(`list ${path}`, (noteProgress) =>
    HeldFile.with(path, constants.O_RDONLY | constants.O_DIRECTORY, (folder) => list(folder, noteProgress)).catch(
      (error) => Promise.reject(systemError(errnoOf(error), `list ${path}`)),
    ),
  );
}
