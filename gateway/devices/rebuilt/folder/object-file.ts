import { createHash } from 'node:crypto';
import { constants } from 'node:fs';
import { type FileHandle, open, readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { withBlock } from '../../../../native/arena.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../../native/errors.js';
import { type Address, offThreadOrErrno } from '../../../../native/ffi.js';
import { libc } from '../../../../native/libc.js';
import { MIB } from '../../../../native/memory.js';
import { readExtendedAttribute } from '../../../../native/xattr.js';
import type { OmapBuilder } from '../object-store.js';
import type { ObjectFileName } from './file-names.js';

const MAX_RECORD_BYTES = MIB;
const DIGEST_PIECE_BYTES = MIB;

/** Lets `use` read a regular file. Every failure names the file. */
async function withFile<Result>(path: string, use: (file: FileHandle) => Promise<Result>): Promise<Result> {
  try {
    // Opening a named pipe must not wait for a writer.
    const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      if (!(await file.stat()).isFile()) throw new BlockgateError(Errno.EIO, `${path} is not a regular file`);
      return await use(file);
    } finally {
      await file.close();
    }
  } catch (error) {
    throw error instanceof BlockgateError ? error : systemError(errnoOf(error), `read ${path}`);
  }
}

function readRecord(path: string): Promise<Buffer> {
  return withFile(path, async (file) => {
    if ((await file.stat()).size > MAX_RECORD_BYTES) throw new BlockgateError(Errno.EFBIG, `${path} is too large`);
    return file.readFile();
  });
}

function ifAbsent<Fallback>(fallback: Fallback) {
  return (error: unknown) => (errnoOf(error) === Errno.ENOENT ? fallback : Promise.reject(error));
}

/**
 * One copy of one object: a file, or a folder with `data`, `attr/NAME` and `omap/KEY` in it, as
 * `ceph-objectstore-tool --op fuse` shows it.
 */
export class ObjectFile {
  constructor(
    readonly path: string,
    readonly name: ObjectFileName,
    private readonly isFolder: boolean,
  ) {}

  get dataPath(): string {
    return this.isFolder ? join(this.path, 'data') : this.path;
  }

  stat(): Promise<{ sizeBytes: number; modifiedMs: number; changedMs: number }> {
    return withFile(this.dataPath, async (file) => {
      const { size, mtimeMs, ctimeMs } = await file.stat();
      return { sizeBytes: size, modifiedMs: mtimeMs, changedMs: ctimeMs };
    });
  }

  /** Fills the whole range or rejects. */
  read(offset: number, length: number, address: Address): Promise<void> {
    return withFile(this.dataPath, async ({ fd }) => {
      for (let done = 0; done < length; ) {
        const result = await offThreadOrErrno(libc.pread, fd, address + done, length - done, offset + done);
        if (result < 0) throw systemError(-result, `read ${this.dataPath}`);
        if (result === 0) throw new BlockgateError(Errno.EIO, `${this.dataPath} has become shorter`);
        done += result;
      }
    });
  }

  digest(sizeBytes: number): Promise<string> {
    return withBlock(DIGEST_PIECE_BYTES, async ({ address, bytes }) => {
      const hash = createHash('sha256');
      for (let at = 0; at < sizeBytes; at += DIGEST_PIECE_BYTES) {
        const length = Math.min(DIGEST_PIECE_BYTES, sizeBytes - at);
        await this.read(at, length, address);
        hash.update(bytes.subarray(0, length));
      }
      return hash.digest('hex');
    });
  }

  async attribute(name: string): Promise<Buffer | undefined> {
    if (this.isFolder) return readRecord(join(this.path, 'attr', name)).catch(ifAbsent(undefined));
    // FileStore spreads a long value over NAME, NAME@1, NAME@2 and so on.
    const parts: Buffer[] = [];
    for (;;) {
      const part = await readExtendedAttribute(this.path, `user.ceph.${name}${parts.length ? `@${parts.length}` : ''}`);
      if (part === undefined) return parts.length === 0 ? undefined : Buffer.concat(parts);
      parts.push(part);
    }
  }

  async addOmapTo(omap: OmapBuilder): Promise<void> {
    if (!this.isFolder) return;
    const folder = join(this.path, 'omap');
    const keys = await readdir(folder)
      .catch(ifAbsent([]))
      .catch((error) => Promise.reject(systemError(errnoOf(error), `list ${folder}`)));
    for (const key of keys) omap.add(key, await readRecord(join(folder, key)));
  }
}
