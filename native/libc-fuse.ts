/** The system calls that mounting and answering /dev/fuse take. Failures need `orErrno`. */
import { type Address, lazyLibrary } from './ffi.js';

type Fd = number;

export const libcFuse = lazyLibrary('libc.so.6', 'Blockgate needs 64-bit Linux with glibc', (bind) => ({
  mount: bind<[string, string, string, number, string]>('int mount(str, str, str, unsigned long, str)'),
  unmount: bind<[string, number]>('int umount2(str, int)'),
  write: bind<[Fd, Buffer, number]>('ssize_t write(int, const void *, size_t)'),
  readv: bind<[Fd, Address, number]>('ssize_t readv(int, uintptr_t, int)'),
  pipe: bind<[Int32Array, number]>('int pipe2(void *, int)'),
  splice: bind<[Fd, Address, Fd, Address, number, number]>(
    'ssize_t splice(int, uintptr_t, int, uintptr_t, size_t, uint32_t)',
  ),
}));

export const MountFlag = { NO_SUID: 2, NO_DEVICES: 4 } as const;
export const UnmountFlag = { DETACH: 2, NO_FOLLOW: 8 } as const;
export const F_SETPIPE_SZ = 1031;
