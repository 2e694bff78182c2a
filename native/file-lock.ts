/** Open-file-description locks: held until the last use of the descriptor ends, even after SIGKILL. */
import { Errno, systemError } from './errors.js';
import { orErrno } from './ffi.js';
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

/** Locks one byte. Returns false if somebody else holds a lock in the way. */
export function tryLockByte(fd: number, byte: bigint, type: 'shared' | 'exclusive'): boolean {
  const result = orErrno(libc.fcntlStruct(fd, F_OFD_SETLK, flockStruct(LockType[type], byte, 1n)));
  if (result === -Errno.EAGAIN || result === -Errno.EACCES) return false;
  if (result < 0) throw systemError(-result, 'lock the file');
  return true;
}

/** Whether another descriptor, in any process, locks any part of the file. Blockgate and QEMU both do. */
export function isLockedByAnother(fd: number): boolean {
  const flock = flockStruct(LockType.exclusive, 0n, 0n);
  checked(libc.fcntlStruct(fd, F_OFD_GETLK, flock), 'test the locks on the file');
  return flock.readInt16LE(0) !== LockType.none;
}
