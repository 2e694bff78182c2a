/** The system calls that Node lacks. Constants are those of 64-bit Linux; failures need `orErrno`. */

import { systemError } from './errors.js';
import { type Address, lazyLibrary, orErrno } from './ffi.js';

type Fd = number;

const REMEDY = 'Blockgate needs 64-bit Linux with glibc 2.28 or later';

/** Before glibc 2.34, the functions for threads have a library of their own. */
function threadSymbol(name: string, libcSymbol: (name: string) => Address): Address {
  try {
    return libcSymbol(name);
  } catch {
    return lazyLibrary('libpthread.so.0', REMEDY, (_, symbol) => symbol(name))();
  }
}

export const libc = lazyLibrary('libc.so.6', REMEDY, (bind, symbol) => ({
  mmap: bind<[Address, number, number, number, Fd, number]>('intptr_t mmap(uintptr_t, size_t, int, int, int, int64_t)'),
  munmap: bind<[Address, number]>('int munmap(uintptr_t, size_t)'),
  mprotect: bind<[Address, number, number]>('int mprotect(uintptr_t, size_t, int)'),
  madvise: bind<[Address, number, number]>('int madvise(uintptr_t, size_t, int)'),
  mincore: bind<[Address, number, Address]>('int mincore(uintptr_t, size_t, uintptr_t)'),
  pageBytes: bind<[]>('int getpagesize()'),
  free: bind<[Address], void>('void free(uintptr_t)'),
  memcpy: bind<[Address, Address, number], void>('void memcpy(uintptr_t, uintptr_t, size_t)'),
  memmove: bind<[Address, Address, number], void>('void memmove(uintptr_t, uintptr_t, size_t)'),
  memset: bind<[Address, number, number], void>('void memset(uintptr_t, int, size_t)'),
  memcmp: bind<[Address, Address, number]>('int memcmp(uintptr_t, uintptr_t, size_t)'),

  read: bind<[Fd, Address, number]>('ssize_t read(int, uintptr_t, size_t)'),
  writev: bind<[Fd, Address, number]>('ssize_t writev(int, uintptr_t, int)'),
  pread: bind<[Fd, Address, number, number]>('ssize_t pread(int, uintptr_t, size_t, int64_t)'),
  pwrite: bind<[Fd, Address, number, number]>('ssize_t pwrite(int, uintptr_t, size_t, int64_t)'),
  preadv2: bind<[Fd, Address, number, number, number]>('ssize_t preadv2(int, uintptr_t, int, int64_t, int)'),
  pwritev2: bind<[Fd, Address, number, number, number]>('ssize_t pwritev2(int, uintptr_t, int, int64_t, int)'),
  sendfile: bind<[Fd, Fd, Address, number]>('ssize_t sendfile(int, int, uintptr_t, size_t)'),
  fallocate: bind<[Fd, number, number, number]>('int fallocate(int, int, int64_t, int64_t)'),
  fdatasync: bind<[Fd]>('int fdatasync(int)'),
  lseek: bind<[Fd, number, number]>('int64_t lseek(int, int64_t, int)'),
  close: bind<[Fd]>('int close(int)'),
  fcntl: bind<[Fd, number, number]>('int fcntl(int, int, long)'),
  fcntlStruct: bind<[Fd, number, Buffer]>('int fcntl(int, int, void *)'),
  ioctl: bind<[Fd, number, Buffer]>('int ioctl(int, unsigned long, void *)'),

  recv: bind<[Fd, Address, number, number]>('ssize_t recv(int, uintptr_t, size_t, int)'),
  send: bind<[Fd, Address, number, number]>('ssize_t send(int, uintptr_t, size_t, int)'),
  sendmsg: bind<[Fd, Address, number]>('ssize_t sendmsg(int, uintptr_t, int)'),
  shutdown: bind<[Fd, number]>('int shutdown(int, int)'),
  socketpair: bind<[number, number, number, Int32Array]>('int socketpair(int, int, int, void *)'),
  setsockopt: bind<[Fd, number, number, Int32Array | Buffer, number]>(
    'int setsockopt(int, int, int, void *, uint32_t)',
  ),

  memfdCreate: bind<[string, number]>('int memfd_create(str, uint32_t)'),
  eventfd: bind<[number, number]>('int eventfd(uint32_t, int)'),
  epollCreate: bind<[number]>('int epoll_create1(int)'),
  epollControl: bind<[Fd, number, Fd, Address]>('int epoll_ctl(int, int, int, uintptr_t)'),
  epollWait: bind<[Fd, Address, number, number]>('int epoll_wait(int, uintptr_t, int, int)'),
  yieldProcessor: bind<[]>('int sched_yield()'),
  sleepMicroseconds: bind<[number]>('int usleep(uint32_t)'),
  prctl: bind<[number, number]>('int prctl(int, unsigned long)'),
  syscall: bind<[number, number, number, number, number, number, number]>(
    'long syscall(long, long, long, long, long, long, long)',
  ),
  /** Ends the process without joining threads, which a stalled cluster or disk could block for ever. */
  exitNow: bind<[number], never>('void _exit(int)'),
  /** As a C callback, counts its calls in the first 32 bits of the zeroed `sem_t` that is its argument. */
  countingCallback: threadSymbol('sem_post', symbol),
  idleCallback: symbol('getpid'),
}))();

export const Fallocate = { ALLOCATE: 0, KEEP_SIZE: 1, PUNCH_HOLE: 2, ZERO_RANGE: 0x10 } as const;
export const Seek = { CURRENT: 1, END: 2, DATA: 3, HOLE: 4 } as const;
export const BlockIoctl = {
  GET_READ_ONLY: 0x125e,
  GET_SECTOR_BYTES: 0x1268,
  GET_SIZE: 0x80081272,
  DISCARD: 0x1277,
} as const;
export const F_DUPFD_CLOEXEC = 1030;
export const RWF_NOWAIT = 8;
/** The same bits are O_, SOCK_, EFD_ and EPOLL_ flags. */
export const NONBLOCK = 0x800;
export const CLOEXEC = 0x80000;

/** Throws for a failed libc call that has just returned. */
export function checked(result: number, action: string): number {
  const outcome = orErrno(result);
  if (outcome < 0) throw systemError(-outcome, action);
  return outcome;
}

/** Another descriptor for the same open file, with its locks and its position. */
export function duplicate(fd: Fd): Fd {
  return checked(libc.fcntl(fd, F_DUPFD_CLOEXEC, 0), 'copy a descriptor');
}
