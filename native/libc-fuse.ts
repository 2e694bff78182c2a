/** The system calls that mounting and answering /dev/fuse take. Failures need `orErrno`. */
import { Block } from './arena.js';
import { type Address, lazyLibrary } from './ffi.js';
import { setUint64LE } from './memory.js';

type Fd = number;

export const libcFuse = lazyLibrary('libc.so.6', 'Blockgate needs 64-bit Linux with glibc', (bind) => ({
  mount: bind<[string, string, string, number, string]>('int mount(str, str, str, unsigned long, str)'),
  unmount: bind<[string, number]>('int umount2(str, int)'),
  write: bind<[Fd, Buffer, number]>('ssize_t write(int, const void *, size_t)'),
  readv: bind<[Fd, Address, number]>('ssize_t readv(int, uintptr_t, int)'),
  recvmsg: bind<[Fd, Address, number]>('ssize_t recvmsg(int, uintptr_t, int)'),
  pipe: bind<[Int32Array, number]>('int pipe2(void *, int)'),
  splice: bind<[Fd, Address, Fd, Address, number, number]>(
    'ssize_t splice(int, uintptr_t, int, uintptr_t, size_t, uint32_t)',
  ),
}));

export const MountFlag = { NO_SUID: 2, NO_DEVICES: 4 } as const;
export const UnmountFlag = { DETACH: 2, NO_FOLLOW: 8 } as const;
export const F_SETPIPE_SZ = 1031;

const MSG_CMSG_CLOEXEC = 0x40000000;
/** A `struct msghdr`, and behind it an iovec, room for one control message, and the byte that carries it. */
const Message = { VECTOR: 16, VECTOR_COUNT: 24, CONTROL: 32, CONTROL_BYTES: 40 } as const;
const [VECTOR_AT, CONTROL_AT, CONTROL_DATA_AT, BYTE_AT] = [56, 72, 88, 96];

/** The descriptor that waits on a Unix socket, if one does. */
export function receiveDescriptor(socketFd: Fd): Fd | undefined {
  const block = Block.take(BYTE_AT + 1);
  const { address, view } = block;
  block.bytes.fill(0, 0, BYTE_AT);
  setUint64LE(view, Message.VECTOR, address + VECTOR_AT);
  setUint64LE(view, Message.VECTOR_COUNT, 1);
  setUint64LE(view, Message.CONTROL, address + CONTROL_AT);
  setUint64LE(view, Message.CONTROL_BYTES, BYTE_AT - CONTROL_AT);
  setUint64LE(view, VECTOR_AT, address + BYTE_AT);
  setUint64LE(view, VECTOR_AT + 8, 1);
  const hasMessage = libcFuse().recvmsg(socketFd, address, MSG_CMSG_CLOEXEC) > 0;
  const hasControl = view.getUint32(Message.CONTROL_BYTES, true) > 0;
  const fd = view.getInt32(CONTROL_DATA_AT, true);
  block.release();
  return hasMessage && hasControl ? fd : undefined;
}
