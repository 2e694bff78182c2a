/** Opens again the files that were open in a predecessor's mount. Each gets the bytes that it had, or none. */
import type { FileState, ReopenedFile } from '../../gateway/fuse/mount-state.js';
import { log } from '../../gateway/log.js';
import { isWritablePart, pathOfPart, WHOLE_DISK } from '../../gateway/nested/parts.js';
import { Errno, errnoOf } from '../../native/errors.js';
import type { Tree } from './tree.js';

/** How the volumes of this process relate to those of its predecessor, by their numbers. */
export interface Lineage {
  hadVolume(oldId: number): boolean;
  continues(oldId: number, newId: number): boolean;
}

/** The new configuration has no such file, or forbids writing to it. Any other failure ends the handover. */
const NO_LONGER_GRANTED: number[] = [Errno.ENOENT, Errno.ENOTDIR, Errno.EISDIR, Errno.EROFS];

async function reopen(tree: Tree, file: FileState, lineage: Lineage): Promise<ReopenedFile | undefined> {
  const { path, part, contents, identity, forWriting } = file;
  const isOnVolume = identity !== undefined && contents === undefined;
  if (isOnVolume && !lineage.hadVolume(identity.volumeId)) return undefined;
  // A part keeps its place, whatever has become of the table that named it.
  const wholePath = part === undefined ? path : [...path.slice(0, -pathOfPart(part).split('/').length), WHOLE_DISK];
  const whole = await tree
    .open(wholePath, forWriting)
    .catch((error) => (NO_LONGER_GRANTED.includes(errnoOf(error)) ? undefined : Promise.reject(error)));
  if (whole === undefined) return undefined;
  if (contents !== undefined) return { ...file, grant: { ...whole, source: { kind: 'bytes', bytes: contents } } };
  if (!isOnVolume) return { ...file, grant: whole };
  const volumeId = (await tree.identify(whole.id))?.volumeId;
  if (volumeId === undefined || !lineage.continues(identity.volumeId, volumeId))
    return void (await tree.release(whole.id));
  const isWritable = whole.isWritable && (part === undefined || isWritablePart(part));
  return { ...file, identity: { ...identity, volumeId }, grant: { ...whole, part, isWritable } };
}

export async function reopenFiles(tree: Tree, files: FileState[], lineage: Lineage): Promise<ReopenedFile[]> {
  const reopened = await Promise.all(files.map((file) => reopen(tree, file, lineage)));
  for (const [index, { path }] of files.entries()) {
    if (reopened[index] === undefined) log.warn(`/${path.join('/')} is no longer served as it was opened, and fails`);
  }
  return reopened.filter((file) => file !== undefined);
}
