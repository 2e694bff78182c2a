import { type BigIntStats, constants } from 'node:fs';
import { type FileHandle, open, stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../../native/errors.js';
import { type Address, viewOf } from '../../../../native/ffi.js';
import { MIB } from '../../../../native/memory.js';
import { readExtendedAttribute } from '../../../../native/xattr.js';
import type { GroupCopy } from '../osd/group-copy.js';
import { takeBuffer } from '../spare-buffers.js';
import type { ObjectFileName } from './file-names.js';
import type { FolderCalls } from './folder-calls.js';
import type { FileFacts, HeldCopy } from './held-copy.js';
import { type OmapBuilder, unlessTimedOut } from './object-store.js';
import { FUSE_MAGIC, listOmapKeys } from './omap-keys.js';

const MAX_RECORD_BYTES = MIB;
/** FUSE, FAT, exFAT and SMB may give a file another inode number once the kernel has forgotten it. */
const RENUMBERING_FILESYSTEMS = [FUSE_MAGIC, 0x4d44, 0x2011bab0, 0xff534d42, 0xfe534d42];

type FileUse<Result> = (file: FileHandle, stats: BigIntStats) => Promise<Result>;

function checkRegular(path: string, stats: BigIntStats): BigIntStats {
  if (!stats.isFile()) throw new BlockgateError(Errno.EIO, `${path} is not a regular file`);
  return stats;
}

/** Makes every failure name the file. */
export function failingAt(path: string): (error: unknown) => never {
  return (error) => {
    throw error instanceof BlockgateError ? error : systemError(errnoOf(error), `read ${path}`);
  };
}

/** Lets `use` read a regular file. */
export async function withFile<Result>(path: string, use: FileUse<Result>): Promise<Result> {
  // Opening a named pipe must not wait for a writer.
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK).catch(failingAt(path));
  const using = file.stat({ bigint: true }).then((stats) => use(file, checkRegular(path, stats)));
  return using.finally(() => file.close()).catch(failingAt(path));
}

export async function fill(file: FileHandle, path: string, bytes: Buffer, offset: number): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    const { bytesRead } = await file.read(bytes, done, bytes.length - done, offset + done);
    if (bytesRead === 0) throw new BlockgateError(Errno.EIO, `${path} has become shorter`);
    done += bytesRead;
  }
}

/** A small file, whole. */
export function readRecord(calls: FolderCalls, path: string, maxBytes = MAX_RECORD_BYTES): Promise<Buffer> {
  return calls.ask(`read ${path}`, () =>
    withFile(path, async (file, { size }) => {
      if (size > maxBytes) throw new BlockgateError(Errno.EFBIG, `${path} is too large`);
      return file.readFile();
    }),
  );
}

/** A file as it was first seen. Any other at its path is not the same data. */
export class FilePin {
  #first: { inode: bigint; rest: string } | undefined;

  constructor(readonly path: string) {}

  get isSet(): boolean {
    return this.#first !== undefined;
  }

  async confirm(stats: BigIntStats): Promise<void> {
    const renumbers = async () => RENUMBERING_FILESYSTEMS.includes((await statfs(this.path)).type >>> 0);
    const rest = [stats.dev, stats.size, stats.mtimeNs].join();
    this.#first ??= { inode: stats.ino, rest };
    if (rest === this.#first.rest && (stats.ino === this.#first.inode || (await renumbers()))) return;
    throw new BlockgateError(Errno.EIO, `${this.path} has been changed or replaced since it was opened`);
  }

  withFile<Result>(use: FileUse<Result>): Promise<Result> {
    return withFile(this.path, (file, stats) => this.confirm(stats).then(() => use(file, stats)));
  }
}

export function ifAbsent<Fallback>(fallback: Fallback) {
  return (error: unknown) => (errnoOf(error) === Errno.ENOENT ? fallback : Promise.reject(error));
}

/**
 * One copy of one object: a file, or a folder with `data`, `attr/NAME` and `omap/KEY` in it, as
 * `ceph-objectstore-tool --op fuse` shows it.
 */
export class ObjectFile implements HeldCopy {
  readonly #data: FilePin;
  readonly #isFolder: boolean;
  readonly path: string;
  readonly group: GroupCopy | undefined;
  readonly lastingPath: string | undefined;
  readonly isChecksummed = true;

  /** `temporaryLabel` is what messages call one whose `location` ends with this command. */
  constructor(
    private readonly location: string,
    readonly name: ObjectFileName,
    private readonly calls: FolderCalls,
    {
      isFolder,
      group,
      temporaryLabel,
    }: { isFolder: boolean; group?: GroupCopy | undefined; temporaryLabel?: string | undefined },
  ) {
    this.#data = new FilePin(isFolder ? join(location, 'data') : location);
    this.#isFolder = isFolder;
    this.path = temporaryLabel ?? location;
    this.group = group;
    this.lastingPath = temporaryLabel === undefined ? this.#data.path : undefined;
  }

  async pin(): Promise<void> {
    if (!this.#data.isSet && this.lastingPath !== undefined) await this.stat().catch(unlessTimedOut(() => {}));
  }

  /** It opens nothing, since ceph-objectstore-tool reads a whole object for that. */
  stat(): Promise<FileFacts> {
    const { path } = this.#data;
    const examine = async () => {
      const stats = checkRegular(path, await stat(path, { bigint: true }));
      await this.#data.confirm(stats);
      const { size, mtimeMs, ctimeMs } = await stat(path);
      return { sizeBytes: size, modifiedMs: mtimeMs, changedMs: ctimeMs };
    };
    return this.calls.ask(`examine ${path}`, () => examine().catch(failingAt(path)));
  }

  #fill(bytes: Buffer, offset: number): Promise<void> {
    return this.#data.withFile((file) => fill(file, this.#data.path, bytes, offset));
  }

  read(offset: number, length: number, address: Address): Promise<void> {
    return this.calls.gate.run(() => this.#fill(viewOf(address, length), offset));
  }

  async readStart(length: number): Promise<Buffer> {
    const bytes = takeBuffer(length);
    await this.calls.ask(`read ${this.#data.path}`, () => this.#fill(bytes, 0));
    return bytes;
  }

  async attribute(name: string): Promise<Buffer | undefined> {
    if (this.#isFolder)
      return readRecord(this.calls, join(this.location, 'attr', name)).catch(this.#ifOnlyThatIsAbsent(undefined));
    // FileStore spreads a long value over NAME, NAME@1, NAME@2 and so on.
    const parts: Buffer[] = [];
    for (;;) {
      const partName = `user.ceph.${name}${parts.length ? `@${parts.length}` : ''}`;
      const part = await this.calls.ask(`examine ${this.path}`, () => readExtendedAttribute(this.location, partName));
      if (part === undefined) return parts.length === 0 ? undefined : Buffer.concat(parts);
      parts.push(part);
    }
  }

  /** Everything is absent from a folder that has been removed or unmounted. */
  #ifOnlyThatIsAbsent<Fallback>(fallback: Fallback) {
    return (error: unknown) =>
      errnoOf(error) === Errno.ENOENT ? this.stat().then(() => fallback) : Promise.reject(error);
  }

  async addOmapTo(omap: OmapBuilder): Promise<void> {
    if (!this.#isFolder) return;
    const folder = join(this.location, 'omap');
    for (const key of await listOmapKeys(this.calls, folder).catch(this.#ifOnlyThatIsAbsent([])))
      if (key.startsWith(omap.keyPrefix)) omap.add(key, await readRecord(this.calls, join(folder, key)));
  }
}
