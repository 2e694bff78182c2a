import { createHash } from 'node:crypto';
import { type BigIntStats, constants } from 'node:fs';
import { type FileHandle, open, readdir, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../../native/errors.js';
import { type Address, viewOf } from '../../../../native/ffi.js';
import { MIB } from '../../../../native/memory.js';
import { readExtendedAttribute } from '../../../../native/xattr.js';
import type { ObjectFileName } from './file-names.js';
import type { FolderCalls } from './folder-calls.js';
import { type OmapBuilder, unlessTimedOut } from './object-store.js';

const MAX_RECORD_BYTES = MIB;
const DIGEST_PIECE_BYTES = MIB;
/** FUSE, FAT, exFAT and SMB may give a file another inode number once the kernel has forgotten it. */
const RENUMBERING_FILESYSTEMS = [0x65735546, 0x4d44, 0x2011bab0, 0xff534d42, 0xfe534d42];

type FileUse<Result> = (file: FileHandle, stats: BigIntStats) => Promise<Result>;

/** Lets `use` read a regular file. Every failure names the file. */
async function withFile<Result>(path: string, use: FileUse<Result>): Promise<Result> {
  try {
    // Opening a named pipe must not wait for a writer.
    const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      const stats = await file.stat({ bigint: true });
      if (!stats.isFile()) throw new BlockgateError(Errno.EIO, `${path} is not a regular file`);
      return await use(file, stats);
    } finally {
      await file.close();
    }
  } catch (error) {
    throw error instanceof BlockgateError ? error : systemError(errnoOf(error), `read ${path}`);
  }
}

function ifAbsent<Fallback>(fallback: Fallback) {
  return (error: unknown) => (errnoOf(error) === Errno.ENOENT ? fallback : Promise.reject(error));
}

/**
 * One copy of one object: a file, or a folder with `data`, `attr/NAME` and `omap/KEY` in it, as
 * `ceph-objectstore-tool --op fuse` shows it.
 */
export class ObjectFile {
  /** The file as it was first seen. Any other at its path is not this object. */
  #pinned: { inode: bigint; rest: string } | undefined;

  constructor(
    readonly path: string,
    readonly name: ObjectFileName,
    private readonly isFolder: boolean,
    private readonly calls: FolderCalls,
  ) {}

  get dataPath(): string {
    return this.isFolder ? join(this.path, 'data') : this.path;
  }

  #withData<Result>(use: FileUse<Result>): Promise<Result> {
    const path = this.dataPath;
    const renumbers = async () => RENUMBERING_FILESYSTEMS.includes((await statfs(path)).type >>> 0);
    return withFile(path, async (file, stats) => {
      const rest = [stats.dev, stats.size, stats.mtimeNs].join();
      this.#pinned ??= { inode: stats.ino, rest };
      if (rest === this.#pinned.rest && (stats.ino === this.#pinned.inode || (await renumbers())))
        return use(file, stats);
      throw new BlockgateError(Errno.EIO, `${path} has been changed or replaced since it was opened`);
    });
  }

  /** Remembers which file this is. One that cannot be read now says so when it is needed. */
  async pin(): Promise<void> {
    if (this.#pinned === undefined) await this.stat().catch(unlessTimedOut(() => {}));
  }

  stat(): Promise<{ sizeBytes: number; modifiedMs: number; changedMs: number }> {
    return this.calls.ask(`examine ${this.dataPath}`, () =>
      this.#withData(async (file) => {
        const { size, mtimeMs, ctimeMs } = await file.stat();
        return { sizeBytes: size, modifiedMs: mtimeMs, changedMs: ctimeMs };
      }),
    );
  }

  async #fill(file: FileHandle, bytes: Buffer, offset: number): Promise<void> {
    for (let done = 0; done < bytes.length; ) {
      const { bytesRead } = await file.read(bytes, done, bytes.length - done, offset + done);
      if (bytesRead === 0) throw new BlockgateError(Errno.EIO, `${this.dataPath} has become shorter`);
      done += bytesRead;
    }
  }

  /** Fills the whole range or rejects. */
  read(offset: number, length: number, address: Address): Promise<void> {
    return this.calls.gate.run(() => this.#withData((file) => this.#fill(file, viewOf(address, length), offset)));
  }

  digest(sizeBytes: number): Promise<string> {
    return this.calls.ask(`read ${this.dataPath}`, (noteProgress) =>
      this.#withData(async (file) => {
        const hash = createHash('sha256');
        const buffer = Buffer.allocUnsafe(Math.min(DIGEST_PIECE_BYTES, sizeBytes));
        for (let at = 0; at < sizeBytes; at += buffer.length) {
          const piece = buffer.subarray(0, sizeBytes - at);
          await this.#fill(file, piece, at);
          hash.update(piece);
          noteProgress();
        }
        return hash.digest('hex');
      }),
    );
  }

  #readRecord(path: string): Promise<Buffer> {
    return this.calls.ask(`read ${path}`, () =>
      withFile(path, async (file, { size }) => {
        if (size > MAX_RECORD_BYTES) throw new BlockgateError(Errno.EFBIG, `${path} is too large`);
        return file.readFile();
      }),
    );
  }

  async attribute(name: string): Promise<Buffer | undefined> {
    if (this.isFolder) return this.#readRecord(join(this.path, 'attr', name)).catch(ifAbsent(undefined));
    // FileStore spreads a long value over NAME, NAME@1, NAME@2 and so on.
    const parts: Buffer[] = [];
    for (;;) {
      const partName = `user.ceph.${name}${parts.length ? `@${parts.length}` : ''}`;
      const part = await this.calls.ask(`examine ${this.path}`, () => readExtendedAttribute(this.path, partName));
      if (part === undefined) return parts.length === 0 ? undefined : Buffer.concat(parts);
      parts.push(part);
    }
  }

  async addOmapTo(omap: OmapBuilder): Promise<void> {
    if (!this.isFolder) return;
    const folder = join(this.path, 'omap');
    const keys = await this.calls.ask(`list ${folder}`, () =>
      readdir(folder)
        .catch(ifAbsent([]))
        .catch((error) => Promise.reject(systemError(errnoOf(error), `list ${folder}`))),
    );
    for (const key of keys) omap.add(key, await this.#readRecord(join(folder, key)));
  }
}
