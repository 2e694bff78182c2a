/** The numbers and layouts of linux/fuse.h, protocol 7.38, on a little-endian host. */
import { constants } from 'node:fs';
import { Errno } from '../../native/errors.js';
import { alignUp, MIB, PAGE_BYTES, SYSTEM_PAGE_BYTES } from '../../native/memory.js';
import type { Range } from '../device.js';
import { type Entry, type FileStatus, NAME_MAX_BYTES } from './file-tree.js';

export const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  INIT: 26,
  OPENDIR: 27,
  READDIR: 28,
  RELEASEDIR: 29,
  CREATE: 35,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
  RENAME2: 45,
  LSEEK: 46,
} as const;

/** `fuse_in_header`, and the `fuse_read_in` or `fuse_write_in` that follows it in a read or a write. */
export const RequestField = {
  OPCODE: 4,
  UNIQUE: 8,
  NODE: 16,
  HANDLE: 40,
  OFFSET: 48,
  LENGTH: 56,
  IO_FLAGS: 60,
  FLAGS: 72,
} as const;
export const REQUEST_HEADER_BYTES = 40;
export const IO_HEADER_BYTES = 80;
export const REPLY_HEADER_BYTES = 16;
export const MAX_IO_BYTES = MIB;
export const ROOT_NODE = 1;

/** Among the IO_FLAGS of a read that goes to its caller. One that fills the kernel's cache has no owner. */
export const READ_HAS_OWNER = 1 << 1;
const NOTIFY_INVALIDATE_INODE = 2;

export const SetAttribute = { MODE: 1, UID: 2, GID: 4, SIZE: 8 } as const;

const InitFlag = {
  ASYNC_READ: 1 << 0,
  BIG_WRITES: 1 << 5,
  ASYNC_DIO: 1 << 15,
  PARALLEL_DIROPS: 1 << 18,
  MAX_PAGES: 1 << 22,
} as const;
const OpenFlag = { DIRECT_IO: 1 << 0, NO_FLUSH: 1 << 5, PARALLEL_DIRECT_WRITES: 1 << 6 } as const;

/**
 * Asynchronous requests that the kernel hands out at a time, for all volumes together: more than the callers of a
 * stalled one are likely to have queued. It also bounds the memory in flight.
 */
export const MAX_BACKGROUND = 1024;
/** How long the kernel trusts a folder. It trusts no file, which may be resized or replaced at any moment. */
const FOLDER_VALID_S = 1;
const UNKNOWN_INODE = 0xffffffff;
const DIRENT_HEADER_BYTES = 24;

/** The kernel takes ENOSYS to mean "never ask again", after which every fsync would succeed. */
export function kernelErrno(errno: number): number {
  return errno === Errno.ENOSYS || errno >= 512 ? Errno.EIO : errno;
}

export function readUint64(body: Buffer, at: number): number {
  return Number(body.readBigUInt64LE(at));
}

/** A structure of 64-bit fields followed by 32-bit fields, as all but one of the replies are. */
function struct(wide: number[], narrow: number[] = []): Buffer {
  const bytes = Buffer.alloc(wide.length * 8 + narrow.length * 4);
  for (const [index, value] of wide.entries()) bytes.writeBigUInt64LE(BigInt(value), index * 8);
  for (const [index, value] of narrow.entries()) bytes.writeUInt32LE(value, wide.length * 8 + index * 4);
  return bytes;
}

export function encodeInit(request: Buffer): Buffer {
  const reply = Buffer.alloc(64);
  const wanted = Object.values(InitFlag).reduce<number>((all, flag) => all | flag, 0);
  struct([], [7, 38, request.readUInt32LE(8), request.readUInt32LE(12) & wanted]).copy(reply);
  reply.writeUInt16LE(MAX_BACKGROUND, 16);
  reply.writeUInt16LE(MAX_BACKGROUND, 18);
  reply.writeUInt32LE(MAX_IO_BYTES, 20);
  // This alone limits the length of a read.
  reply.writeUInt16LE(MAX_IO_BYTES / SYSTEM_PAGE_BYTES, 28);
  return reply;
}

function encodeStatus(node: number, { size, blocks, mtime, mode, nlink, uid, gid, blksize }: FileStatus): Buffer {
  const timeS = Math.floor(mtime / 1000);
  return struct([node, size, blocks, timeS, timeS, timeS], [0, 0, 0, mode, nlink, uid, gid, 0, blksize, 0]);
}

const validSecondsOf = ({ mode }: FileStatus) => (mode & constants.S_IFDIR ? FOLDER_VALID_S : 0);

export function encodeEntry(node: number, status: FileStatus): Buffer {
  const validS = validSecondsOf(status);
  return Buffer.concat([struct([node, 0, validS, validS], [0, 0]), encodeStatus(node, status)]);
}

export function encodeAttributes(node: number, status: FileStatus): Buffer {
  return Buffer.concat([struct([validSecondsOf(status)], [0, 0]), encodeStatus(node, status)]);
}

/** A whole message, which answers no request. */
export function encodeInvalidation(node: number, { offset, length }: Range): Buffer {
  const body = struct([node, offset, length]);
  return Buffer.concat([struct([], [REPLY_HEADER_BYTES + body.length, NOTIFY_INVALIDATE_INODE, 0, 0]), body]);
}

/** `read` and `write` bypass the kernel's cache. */
export function encodeOpenFile(handle: number): Buffer {
  return struct([handle], [OpenFlag.DIRECT_IO | OpenFlag.NO_FLUSH | OpenFlag.PARALLEL_DIRECT_WRITES, 0]);
}

export function encodeOpenDirectory(handle: number): Buffer {
  return struct([handle], [0, 0]);
}

export function encodeOffset(offset: number): Buffer {
  return struct([offset]);
}

export function encodeStatfs(): Buffer {
  return struct([0, 0, 0, 0, 0], [PAGE_BYTES, NAME_MAX_BYTES, PAGE_BYTES, 0, 0, 0, 0, 0, 0, 0]);
}

/** As many entries from `first` on as fit. Each carries the index of the next. */
export function encodeEntries(entries: Entry[], first: number, maxBytes: number): Buffer {
  const reply = Buffer.alloc(maxBytes);
  let at = 0;
  for (let index = first; index < entries.length; index++) {
    const { name, isDirectory } = entries[index] as Entry;
    const nameBytes = Buffer.byteLength(name);
    const recordBytes = alignUp(DIRENT_HEADER_BYTES + nameBytes, 8);
    if (at + recordBytes > maxBytes) break;
    const type = (isDirectory ? constants.S_IFDIR : constants.S_IFREG) >> 12;
    struct([UNKNOWN_INODE, index + 1], [nameBytes, type]).copy(reply, at);
    reply.write(name, at + DIRENT_HEADER_BYTES);
    at += recordBytes;
  }
  return reply.subarray(0, at);
}
