/** Requests to the kernel over netlink(7). Numbers are in the host's order, which is little-endian. */
import { Errno, systemError } from './errors.js';
import { lazyLibrary, offThreadOrErrno } from './ffi.js';
import { CLOEXEC, checked, libc, NONBLOCK } from './libc.js';
import { alignUp, KIB } from './memory.js';

const [AF_NETLINK, SOCK_RAW] = [16, 3];
const REQUEST_WITH_ACK = 5;
const ACK_TYPE = 2;
const HEADER_BYTES = 16;
const ATTRIBUTE_HEADER_BYTES = 4;
const NESTED = 0x8000;
const MAX_REPLY_BYTES = 16 * KIB;

const sockets = lazyLibrary('libc.so.6', 'Blockgate needs 64-bit Linux with glibc', (bind) => ({
  socket: bind<[number, number, number]>('int socket(int, int, int)'),
  send: bind<[number, Buffer, number, 0]>('ssize_t send(int, void *, size_t, int)'),
  receive: bind<[number, Buffer, number, 0]>('ssize_t recv(int, void *, size_t, int)'),
}));

export const NetlinkProtocol = { SOCKET_DIAGNOSIS: 4, GENERIC: 16 } as const;

export interface NetlinkRequest {
  protocol: number;
  type: number;
  body: Buffer;
  /** Completes the sentence "cannot ...". */
  action: string;
  /** By errno. */
  remedies?: Record<number, string>;
}

export function attribute(type: number, value: Buffer): Buffer {
  const length = ATTRIBUTE_HEADER_BYTES + value.length;
  const bytes = Buffer.alloc(alignUp(length, 4));
  bytes.writeUInt16LE(length, 0);
  bytes.writeUInt16LE(type, 2);
  value.copy(bytes, ATTRIBUTE_HEADER_BYTES);
  return bytes;
}

export const nested = (type: number, inner: Buffer) => attribute(type | NESTED, inner);
export const textAttribute = (type: number, text: string) => attribute(type, Buffer.from(`${text}\0`));
export const uint32Attribute = (type: number, value: number) =>
  attribute(type, Buffer.from(Uint32Array.of(value).buffer));
export const uint64Attribute = (type: number, value: number) =>
  attribute(type, Buffer.from(BigUint64Array.of(BigInt(value)).buffer));

/** The value of the first attribute of a type. */
export function findAttribute(attributes: Buffer, type: number): Buffer {
  for (let at = 0; at + ATTRIBUTE_HEADER_BYTES <= attributes.length; ) {
    const length = Math.max(attributes.readUInt16LE(at), ATTRIBUTE_HEADER_BYTES);
    if (attributes.readUInt16LE(at + 2) === type) return attributes.subarray(at + ATTRIBUTE_HEADER_BYTES, at + length);
    at += alignUp(length, 4);
  }
  throw systemError(Errno.EPROTO, "understand the kernel's answer");
}

/**
 * Resolves to the body of the answer, which is empty if the kernel only acknowledges.
 * It may block a thread, so it belongs in a task of `BlockingCalls`.
 */
export async function askKernel({ protocol, type, body, action, remedies }: NetlinkRequest): Promise<Buffer> {
  const message = Buffer.concat([Buffer.alloc(HEADER_BYTES), body]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(type, 4);
  message.writeUInt16LE(REQUEST_WITH_ACK, 6);
  const fd = checked(sockets().socket(AF_NETLINK, SOCK_RAW | NONBLOCK | CLOEXEC, protocol), action);
  try {
    // The kernel does the work within this call, so its answers are there when that returns.
    const sent = await offThreadOrErrno(sockets().send, fd, message, message.length, 0);
    if (sent < 0) throw systemError(-sent, action, remedies?.[-sent]);
    for (let answer = Buffer.alloc(0); ; ) {
      const reply = Buffer.alloc(MAX_REPLY_BYTES);
      const length = checked(sockets().receive(fd, reply, reply.length, 0), action);
      if (reply.readUInt16LE(4) === ACK_TYPE) {
        const errno = -reply.readInt32LE(HEADER_BYTES);
        if (errno > 0) throw systemError(errno, action, remedies?.[errno]);
        return answer;
      }
      answer = reply.subarray(HEADER_BYTES, length);
    }
  } finally {
    libc.close(fd);
  }
}
