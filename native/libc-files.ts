/** The system calls on files that Node lacks, or makes in a way that does not serve. They need glibc 2.28. */
import { lazyLibrary } from './ffi.js';

type Fd = number;

export const libcFiles = lazyLibrary('libc.so.6', 'Blockgate needs glibc 2.28 or later', (bind) => ({
  statx: bind<[Fd, string, number, number, Buffer]>('int statx(int, str, int, uint32_t, void *)'),
  renameAt: bind<[Fd, string, Fd, string, number]>('int renameat2(int, str, int, str, uint32_t)'),
  readFolder: bind<[Fd, Buffer, number, Buffer]>('ssize_t getdirentries(int, void *, size_t, void *)'),
  ioctlNumber: bind<[Fd, number, number]>('int ioctl(int, unsigned long, long)'),
}));

/** Holds on to a file without opening it, so it needs no permission and wakes no driver. */
export const O_PATH = 0x200000;
export const RENAME_NOREPLACE = 1;
export const FICLONE = 0x40049409;
