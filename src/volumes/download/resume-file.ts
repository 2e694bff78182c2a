/** FILE.resume: the record, beside a file, that a download into it is unfinished. */
import { randomBytes } from 'node:crypto';
import { open, rename, rm } from 'node:fs/promises';
import { z } from 'zod';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { onPath } from '../../host/paths.js';
import { readTextFile } from '../../text/text-file.js';
import { SYNC_PATIENCE, statIfThere, syncFolderOf } from './files.js';

const SCHEMA = z.object({
  format: z.literal(1),
  source: z.string(),
  sizeBytes: z.number().nonnegative(),
  /** All before this is synced to disk. What lies beyond may be anything. */
  syncedBytes: z.number().int().nonnegative(),
  fingerprint: z.string().optional(),
  /** Of a ZFS snapshot, whose fingerprint is only to the second. */
  identity: z.string().optional(),
  /** The inode and the time of birth of the partial file that this speaks for. */
  partial: z.string().optional(),
  /** Set if salvage may have put zeroes in the file. */
  damageMap: z.string().optional(),
  /** Set for a rebuilt image if no copy of an object so far differed from another, or went unchecked. */
  isFirm: z.boolean().optional(),
  /** Set while the file itself is being brought up to date from this snapshot. */
  from: z.string().optional(),
});

export type ResumeRecord = Omit<z.infer<typeof SCHEMA>, 'format'>;

export class ResumeFile {
  readonly path: string;

  constructor(targetPath: string) {
    this.path = `${targetPath}.resume`;
  }

  async read(): Promise<ResumeRecord | undefined> {
    if ((await statIfThere(this.path)) === undefined) return undefined;
    const text = await readTextFile(this.path, 'resume file');
    try {
      return SCHEMA.refine(({ syncedBytes, sizeBytes }) => syncedBytes <= sizeBytes).parse(JSON.parse(text));
    } catch {
      throw new BlockgateError(Errno.EINVAL, `${this.path} is not a resume file`, 'Download anew, with --force alone');
    }
  }

  /** Replaces the record, all at once and durably. */
  async write(record: ResumeRecord): Promise<void> {
    const draftPath = `${this.path}.${randomBytes(4).toString('hex')}`;
    const replace = async () => {
      try {
        const draft = await open(draftPath, 'wx');
        await draft
          .writeFile(`${JSON.stringify({ format: 1, ...record })}\n`)
          .then(() => draft.sync())
          .finally(() => draft.close());
        await rename(draftPath, this.path);
      } catch (error) {
        await rm(draftPath, { force: true }).catch(() => {});
        throw error;
      }
    };
    await onPath(this.path, `write ${this.path}`, replace, SYNC_PATIENCE);
    await syncFolderOf(this.path);
  }

  async remove(): Promise<void> {
    await onPath(this.path, `remove ${this.path}`, () => rm(this.path, { force: true }));
    await syncFolderOf(this.path);
  }
}
