import type { FileStatus, HeldFile } from '../../../native/held-file.js';
import { traitsOf } from './filesystems.js';
import { incarnationOf } from './holders.js';

/** A text that no other file or block device has, now or later, and that a rename or a resize does not change. */
export async function identityOf(file: HeldFile, { kind, device, inode, birthTime }: FileStatus): Promise<string> {
  if (kind === 'block device') return `device:${device}:${await incarnationOf(device)}`;
  // Without a time of birth, the text is unique for as long as the file is held, as a prepared disk's is.
  const { copiesUp } = traitsOf(await file.filesystemMagic());
  return `file:${inode}:${copiesUp ? '' : (birthTime ?? '')}`;
}
