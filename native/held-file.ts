import { constants, open } from 'node:fs';
import { statfs } from 'node:fs/promises';
import { promisify } from 'node:util';
import { BlockingCalls } from './blocking-calls.js';
import { Errno, systemError } from './errors.js';
import type { NativeFunction } from './ffi.js';
import { declareResource } from './leftovers.js';
import { BlockIoctl, duplicate, libc, Seek } from './libc.js';
import { libcFiles } from './libc-files.js';
import { getUint64LE } from './memory.js';

/** Enough for all the lanes of a local device at once, and its flush. */
const CALL_LIMIT = 16;

const AT_EMPTY_PATH = 0x1000;
const AT_STATX_DONT_SYNC = 0x4000;
/** Times of change are never asked for: NFS would write the file back first, and ext4 would journal more. */
const Want = { TYPE: 0x1, LINKS: 0x4, INODE: 0x100, SIZE: 0x200, BLOCKS: 0x400, BIRTH: 0x800 } as const;
const WANT_ALL = Object.values(Want).reduce((mask: number, bit) => mask | bit, 0);
/** Where the fields of `struct statx` are. */
const Statx = { LINKS: 16, MODE: 28, INODE: 32, SIZE: 40, BLOCKS: 48, BIRTH: 80, RDEV: 128, DEV: 136 } as const;
const STATX_BYTES = 256;
const STAT_BLOCK_BYTES = 512;

const KINDS: Record<number, FileStatus['kind']> = {
  [constants.S_IFREG]: 'file',
  [constants.S_IFBLK]: 'block device',
  [constants.S_IFDIR]: 'folder',
};

export interface FileExtent {
  sizeBytes: number;
  linkCount: number;
}

export interface FileStatus extends FileExtent {
  kind: 'file' | 'block device' | 'folder' | 'other';
  allocatedBytes: number;
  /** MAJOR:MINOR and the inode's number. A later file may get the same once nobody holds this one. */
  inode: string;
  /** Absent if the filesystem does not record it. */
  birthTime: string | undefined;
  /** The MAJOR:MINOR that a device node stands for. */
  device: string;
}

function parseStatus(statx: Buffer): FileStatus {
  const numberAt = (at: number) => `${statx.readUInt32LE(at)}:${statx.readUInt32LE(at + 4)}`;
  const birthTime = `${statx.readBigInt64LE(Statx.BIRTH)}.${statx.readUInt32LE(Statx.BIRTH + 8)}`;
  return {
    kind: KINDS[statx.readUInt16LE(Statx.MODE) & constants.S_IFMT] ?? 'other',
    sizeBytes: Number(statx.readBigUInt64LE(Statx.SIZE)),
    allocatedBytes: Number(statx.readBigUInt64LE(Statx.BLOCKS)) * STAT_BLOCK_BYTES,
    linkCount: statx.readUInt32LE(Statx.LINKS),
    inode: `${numberAt(Statx.DEV)}:${statx.readBigUInt64LE(Statx.INODE)}`,
    birthTime: statx.readUInt32LE(0) & Want.BIRTH ? birthTime : undefined,
    device: numberAt(Statx.RDEV),
  };
}

const cachedStatx = Buffer.alloc(STATX_BYTES);
const cachedStatxView = new DataView(cachedStatx.buffer, cachedStatx.byteOffset);
const cachedExtent: FileExtent = { sizeBytes: 0, linkCount: 0 };

/** A descriptor with the gate that all calls on it pass, so that it is never closed under one. */
export class HeldFile {
  readonly #undeclare: () => void;
  #closing: Promise<void> | undefined;

  /** `name` is what messages call it. A file that this creates is private, since a disk holds other people's data. */
  static async open(path: string, flags: number, { name = path } = {}): Promise<HeldFile> {
    const calls = new BlockingCalls(name, { limit: CALL_LIMIT });
    return new HeldFile(name, await calls.run(() => promisify(open)(path, flags, 0o600)), calls);
  }

  /** Holds on to what `fd` has open, and to its locks. `fd` itself stays the caller's. */
  static sharing(fd: number, name: string): HeldFile {
    return new HeldFile(name, duplicate(fd), new BlockingCalls(name, { limit: CALL_LIMIT }));
  }

  /** Opens a file for the duration of `use`. */
  static async with<Result>(path: string, flags: number, use: (file: HeldFile) => Promise<Result>): Promise<Result> {
    const file = await HeldFile.open(path, flags);
    return use(file).finally(() => file.close());
  }

  private constructor(
    readonly name: string,
    readonly fd: number,
    readonly calls: BlockingCalls,
  ) {
    this.#undeclare = declareResource({ kind: 'descriptor', fd });
  }

  /** A path to this very file, whatever has become of its name. */
  get route(): string {
    return `/proc/self/fd/${this.fd}`;
  }

  /** Calls libc with the descriptor and `args`. Resolves to the result or a negative errno. */
  syscall<Args extends unknown[]>(call: NativeFunction<[number, ...Args], number>, ...args: Args): Promise<number> {
    return this.#closing === undefined ? this.calls.syscall(call, this.fd, ...args) : Promise.resolve(-Errno.EIO);
  }

  async status(): Promise<FileStatus> {
    const statx = Buffer.alloc(STATX_BYTES);
    const result = await this.syscall(libcFiles().statx, '', AT_EMPTY_PATH, WANT_ALL, statx);
    if (result < 0) throw systemError(-result, `examine ${this.name}`);
    return parseStatus(statx);
  }

  /** Of a file or a block device. */
  async sizeBytes(): Promise<number> {
    const end = Number(await this.syscall(libc.lseek, 0, Seek.END));
    if (end < 0) throw systemError(-end, `find the size of ${this.name}`);
    return end;
  }

  /** What the kernel has in memory, asked on this thread: some filesystems wait even so. Valid until the next call. */
  cachedExtent(): FileExtent | undefined {
    const flags = AT_EMPTY_PATH | AT_STATX_DONT_SYNC;
    if (libcFiles().statx(this.fd, '', flags, Want.SIZE | Want.LINKS, cachedStatx) < 0) return undefined;
    cachedExtent.sizeBytes = getUint64LE(cachedStatxView, Statx.SIZE);
    cachedExtent.linkCount = cachedStatxView.getUint32(Statx.LINKS, true);
    return cachedExtent;
  }

  /** The same for a block device, whose size `statx` does not tell. It never waits. */
  deviceExtent(): FileExtent | undefined {
    if (libc.ioctl(this.fd, BlockIoctl.GET_SIZE, cachedStatx) < 0) return undefined;
    cachedExtent.sizeBytes = getUint64LE(cachedStatxView, 0);
    cachedExtent.linkCount = 1;
    return cachedExtent;
  }

  /** The number from linux/magic.h, or 0 if the filesystem does not say. */
  async filesystemMagic(): Promise<number> {
    const stats = await this.calls.run(() => statfs(this.route, { bigint: true })).catch(() => undefined);
    return Number(BigInt.asUintN(32, stats?.type ?? 0n));
  }

  /** Closing may block too: it can write a file back, or free a deleted one. */
  close(): Promise<void> {
    this.#closing ??= this.calls.afterCalls(() => {
      this.#undeclare();
      return this.calls.syscall(libc.close, this.fd);
    });
    return this.#closing;
  }
}
