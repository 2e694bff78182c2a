/** Open-file-description locks: held until the last use of the descriptor ends, even after SIGKILL. */
import { Errno, systemError } from './errors.js';
import { orErrno } from './ffi.js';
import type { HeldFile } from './held-file.js';
import { checked, libc } from './libc.js';

const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
const LockType = { shared: 0, exclusive: 1, none: 2 } as const;

function flockStruct(type: number, start: bigint, length: bigint): Buffer {
  const flock = Buffer.alloc(32);
  flock.writeInt16LE(type, 0);
  flock.writeBigInt64LE(start, 8);
  flock.writeBigInt64LE(length, 16);
  return flock;
}

function isGranted(result: number): boolean {
  if (result === -Errno.EAGAIN || result === -Errno.EACCES) return false;
  if (result < 0) throw systemError(-result, 'lock the file');
  return true;
}

/** Locks one byte. Returns false if somebody else holds a lock in the way. */
export function tryLockByte(fd: number, byte: bigint, type: 'shared' | 'exclusive'): boolean {
  return isGranted(orErrno(libc.fcntlStruct(fd, F_OFD_SETLK, flockStruct(LockType[type], byte, 1n))));
}

/** Whether another descriptor, in any process, locks any part of the file. Blockgate and QEMU both do. */
export function isLockedByAnother(fd: number): boolean {
  const flock = flockStruct(LockType.exclusive, 0n, 0n);
  checked(libc.fcntlStruct(fd, F_OFD_GETLK, flock), 'test the locks on the file');
  return flock.readInt16LE(0) !== LockType.none;
}

/** Like `tryLockByte`, for a file whose locks may be kept by a server. */
export async function tryLockHeldByte(file: HeldFile, byte: bigint, type: 'shared' | 'exclusive'): Promise<boolean> {
  return isGranted(await file.syscall(libc.fcntlStruct, F_OFD_SETLK, flockStruct(LockType[type], byte, 1n)));
}

/** Like `isLockedByAnother`, for such a file, and for one byte if that is given. */
export async function isHeldLockedByAnother(file: HeldFile, byte?: bigint): Promise<boolean> {
  const flock = flockStruct(LockType.exclusive, byte ?? 0n, byte === undefined ? 0n : 1n);
  const result = await file.syscall(libc.fcntlStruct, F_OFD_GETLK, flock);
  if (result < 0) throw systemError(-result, 'test the locks on the file');
  return flock.readInt16LE(0) !== LockType.none;
}
