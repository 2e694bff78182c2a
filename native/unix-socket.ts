/** What Node lacks of Unix sockets: datagrams, descriptors as payload, and who is at the other end. */
import { Block } from './arena.js';
import { Errno } from './errors.js';
import { type Address, lazyLibrary, type Out, orErrno, stringIn } from './ffi.js';
import { CLOEXEC, checked, libc } from './libc.js';
import { setUint64LE } from './memory.js';

type Fd = number;

const [AF_UNIX, SOCK_STREAM, SOCK_DGRAM] = [1, 1, 2];
const [SOL_SOCKET, SO_PEERCRED, SCM_RIGHTS] = [1, 17, 1];
const MessageFlag = { CONTROL_CUT: 0x8, NO_SIGNAL: 0x4000, CLOSE_ON_EXEC: 0x40000000 } as const;
const PATH_AT = 2;
const ADDRESS_BYTES = 110;

const sockets = lazyLibrary('libc.so.6', 'Blockgate needs 64-bit Linux with glibc', (bind) => ({
  socket: bind<[number, number, 0]>('int socket(int, int, int)'),
  bind: bind<[Fd, Buffer, number]>('int bind(int, void *, uint32_t)'),
  listen: bind<[Fd, number]>('int listen(int, int)'),
  sendTo: bind<[Fd, Buffer, number, 0, Buffer, number]>('ssize_t sendto(int, void *, size_t, int, void *, uint32_t)'),
  receiveMessage: bind<[Fd, Address, number]>('ssize_t recvmsg(int, uintptr_t, int)'),
  getOption: bind<[Fd, number, number, Buffer, Out<number>]>(
    'int getsockopt(int, int, int, void *, _Inout_ uint32_t *)',
  ),
  getName: bind<[Fd, Buffer, Out<number>]>('int getsockname(int, void *, _Inout_ uint32_t *)'),
}));

function addressOf(path: string): Buffer {
  const address = Buffer.concat([Buffer.alloc(PATH_AT), Buffer.from(path)]);
  address.writeUInt16LE(AF_UNIX);
  return address;
}

/** A `path` that starts with @ is in the abstract namespace. */
export function sendDatagram(path: string, message: Buffer): void {
  const address = addressOf(path.replace(/^@/, '\0'));
  const fd = checked(sockets().socket(AF_UNIX, SOCK_DGRAM | CLOEXEC, 0), 'create a socket');
  try {
    checked(sockets().sendTo(fd, message, message.length, 0, address, address.length), `send to ${path}`);
  } finally {
    libc.close(fd);
  }
}

/** Returns a listening socket, or a negative errno. Unlike one of Node's, it leaves its path behind when closed. */
export function listenAtPath(path: string, backlog: number): Fd {
  const address = addressOf(path);
  const fd = orErrno(sockets().socket(AF_UNIX, SOCK_STREAM | CLOEXEC, 0));
  if (fd < 0) return fd;
  const failure = orErrno(sockets().bind(fd, address, address.length)) || orErrno(sockets().listen(fd, backlog));
  if (failure === 0) return fd;
  libc.close(fd);
  return failure;
}

/** Undefined unless it is a Unix socket that is bound in the filesystem. */
export function pathOfSocket(fd: Fd): string | undefined {
  const address = Buffer.alloc(ADDRESS_BYTES);
  const isUnix = sockets().getName(fd, address, [address.length]) === 0 && address.readUInt16LE() === AF_UNIX;
  return (isUnix && stringIn(address.subarray(PATH_AT))) || undefined;
}

export interface Credentials {
  /** 0 for a process that this one cannot see, as in another container. */
  pid: number;
  uid: number;
}

/** Who connected, or listened, at the other end. The kernel vouches for it. */
export function peerCredentials(fd: Fd): Credentials {
  const answer = Buffer.alloc(12);
  checked(sockets().getOption(fd, SOL_SOCKET, SO_PEERCRED, answer, [answer.length]), 'identify the peer');
  return { pid: answer.readInt32LE(0), uid: answer.readUInt32LE(4) };
}

/** The kernel's limit. */
export const MAX_DESCRIPTORS_AT_ONCE = 253;
const FD_BYTES = 4;
/** A `struct msghdr`, and behind it an iovec, the one byte that it points to, and one control message. */
const Message = { VECTOR: 16, VECTOR_COUNT: 24, CONTROL: 32, CONTROL_BYTES: 40, FLAGS: 48 } as const;
const [VECTOR_AT, BYTE_AT, CONTROL_AT] = [56, 72, 80];
const Control = { LENGTH: CONTROL_AT, LEVEL: CONTROL_AT + 8, TYPE: CONTROL_AT + 12, DATA: CONTROL_AT + 16 } as const;

function withMessage<Result>(descriptorCount: number, use: (message: Block) => Result): Result {
  const endAt = Control.DATA + descriptorCount * FD_BYTES;
  const block = Block.take(endAt);
  const { address, view } = block;
  block.bytes.fill(0, 0, endAt);
  setUint64LE(view, Message.VECTOR, address + VECTOR_AT);
  setUint64LE(view, Message.VECTOR_COUNT, 1);
  setUint64LE(view, Message.CONTROL, address + CONTROL_AT);
  setUint64LE(view, Message.CONTROL_BYTES, endAt - CONTROL_AT);
  setUint64LE(view, VECTOR_AT, address + BYTE_AT);
  setUint64LE(view, VECTOR_AT + 8, 1);
  const result = use(block);
  block.release();
  return result;
}

/** Sends one byte that carries copies of `fds`. Returns 1, or a negative errno. */
export function sendDescriptors(socketFd: Fd, fds: Fd[]): number {
  return withMessage(fds.length, ({ address, view }) => {
    setUint64LE(view, Control.LENGTH, Control.DATA - CONTROL_AT + fds.length * FD_BYTES);
    view.setInt32(Control.LEVEL, SOL_SOCKET, true);
    view.setInt32(Control.TYPE, SCM_RIGHTS, true);
    for (const [index, fd] of fds.entries()) view.setInt32(Control.DATA + index * FD_BYTES, fd, true);
    return orErrno(libc.sendmsg(socketFd, address, MessageFlag.NO_SIGNAL));
  });
}

/** Receives one byte, and adds the descriptors that it carries to `fds`. Returns 1, 0 at the end, or a negative errno. */
export function receiveDescriptors(socketFd: Fd, fds: Fd[]): number {
  return withMessage(MAX_DESCRIPTORS_AT_ONCE, ({ address, view }) => {
    const result = orErrno(sockets().receiveMessage(socketFd, address, MessageFlag.CLOSE_ON_EXEC));
    if (result <= 0) return result;
    const endAt = CONTROL_AT + view.getUint32(Control.LENGTH, true);
    for (let at = Control.DATA; at < endAt; at += FD_BYTES) fds.push(view.getInt32(at, true));
    return view.getInt32(Message.FLAGS, true) & MessageFlag.CONTROL_CUT ? -Errno.EMFILE : result;
  });
}
