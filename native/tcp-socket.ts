/** What the kernel knows of a TCP socket, and ways to end one so that nothing more is sent. */
import { BlockingCalls } from './blocking-calls.js';
import { Errno, errnoOf } from './errors.js';
import { lazyLibrary, type Out } from './ffi.js';
import { libc } from './libc.js';
import { askKernel, NetlinkProtocol } from './netlink.js';

const [AF_INET, AF_INET6] = [2, 10];
const [SOL_SOCKET, SO_LINGER, SO_COOKIE] = [1, 13, 57];
const [IPPROTO_TCP, TCP_INFO] = [6, 11];
const SOCK_DESTROY = 21;
/** Where the fields of `struct tcp_info`, `sockaddr_in`, `sockaddr_in6` and `inet_diag_req_v2` are. */
const TcpInfo = { RETRANSMITS: 2, PROBES: 3 } as const;
const SocketAddress = { BYTES: 28, PORT: 2, IPV4: 4, IPV6: 8, SCOPE: 24 } as const;
const Diagnosis = { BYTES: 56, PORTS: 8, ADDRESSES: 12, INTERFACE: 44, COOKIE: 48 } as const;

const sockets = lazyLibrary('libc.so.6', 'Blockgate needs 64-bit Linux with glibc', (bind) => ({
  option: bind<[number, number, number, Buffer, Out<number>]>(
    'int getsockopt(int, int, int, void *, _Inout_ uint32_t *)',
  ),
  ownAddress: bind<[number, Buffer, Out<number>]>('int getsockname(int, void *, _Inout_ uint32_t *)'),
  peerAddress: bind<[number, Buffer, Out<number>]>('int getpeername(int, void *, _Inout_ uint32_t *)'),
}));

/** Zeroes if the socket has no such option. */
function optionOf(fd: number, level: number, name: number, length: number): Buffer {
  const value = Buffer.alloc(length);
  sockets().option(fd, level, name, value, [length]);
  return value;
}

/** How often in a row the peer's host has not acknowledged data or a keepalive. Zero for other kinds of socket. */
export function unacknowledgedTries(fd: number): number {
  const info = optionOf(fd, IPPROTO_TCP, TCP_INFO, 4);
  return Math.max(info.readUInt8(TcpInfo.RETRANSMITS), info.readUInt8(TcpInfo.PROBES));
}

/** Makes the last close drop what is unsent. Otherwise TCP goes on trying to deliver it for minutes. */
export function dropUnsentAtClose(fd: number): void {
  libc.setsockopt(fd, SOL_SOCKET, SO_LINGER, Int32Array.of(1, 0), 8);
}

/** A text by which another process can name this very socket. Undefined unless it is a connected TCP socket. */
export function tcpSocketName(fd: number): string | undefined {
  const [own, peer] = [Buffer.alloc(SocketAddress.BYTES), Buffer.alloc(SocketAddress.BYTES)];
  sockets().ownAddress(fd, own, [own.length]);
  sockets().peerAddress(fd, peer, [peer.length]);
  const family = peer.readUInt16LE();
  if (family !== AF_INET && family !== AF_INET6) return undefined;
  const request = Buffer.alloc(Diagnosis.BYTES);
  request.set([family, IPPROTO_TCP]);
  const [hostAt, hostBytes] = family === AF_INET ? [SocketAddress.IPV4, 4] : [SocketAddress.IPV6, 16];
  for (const [side, address] of [own, peer].entries()) {
    address.copy(request, Diagnosis.PORTS + 2 * side, SocketAddress.PORT, SocketAddress.PORT + 2);
    address.copy(request, Diagnosis.ADDRESSES + 16 * side, hostAt, hostAt + hostBytes);
  }
  peer.copy(request, Diagnosis.INTERFACE, SocketAddress.SCOPE);
  // No other socket ever has this cookie, whereas its addresses are used again.
  optionOf(fd, SOL_SOCKET, SO_COOKIE, 8).copy(request, Diagnosis.COOKIE);
  return request.toString('hex');
}

/** Resets the socket of that name, whoever holds it, if it still exists. Needs CAP_NET_ADMIN and INET_DIAG_DESTROY. */
export async function resetTcpSocket(name: string): Promise<void> {
  const action = 'reset a TCP connection';
  const body = Buffer.from(name, 'hex');
  await BlockingCalls.of("the kernel's TCP")
    .promptly(action, () => askKernel({ protocol: NetlinkProtocol.SOCKET_DIAGNOSIS, type: SOCK_DESTROY, body, action }))
    .catch((error) => {
      if (errnoOf(error) !== Errno.ENOENT && errnoOf(error) !== Errno.ESTALE) throw error;
    });
}
