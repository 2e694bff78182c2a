/** Socket descriptors that no event loop owns, so that they can be handed from thread to thread. */
import type { Server, Socket } from 'node:net';
import { CLOEXEC, checked, duplicate, libc, NONBLOCK } from '../../native/libc.js';
import { MIB } from '../../native/memory.js';

const [AF_UNIX, SOCK_STREAM] = [1, 1];
const [SOL_SOCKET, SO_SNDBUF] = [1, 7];
const [IPPROTO_TCP, TCP_KEEPINTVL, TCP_KEEPCNT, TCP_CONGESTION, TCP_USER_TIMEOUT] = [6, 5, 6, 13, 18];
/** The default of 208 KiB takes five round trips through the scheduler for each 1 MiB reply. */
const UNIX_SEND_BUFFER_BYTES = 4 * MIB;
/** What is copied into the socket should still be in the processor's cache when the client takes it. That gains a sixth. */
const UNIX_COPY_BUFFER_BYTES = MIB / 2;
const KEEPALIVE_PROBES = 3;
/**
 * Nothing congests within one host, but BBR still paces every packet with a timer, which can cost two thirds of
 * the bandwidth. Reno does not pace, and every kernel has it.
 */
const SAME_HOST_CONGESTION_CONTROL = 'reno';

function setOption(fd: number, level: number, name: number, value: number | string): void {
  const bytes = typeof value === 'string' ? Buffer.from(value) : Int32Array.of(value);
  libc.setsockopt(fd, level, name, bytes, bytes.byteLength);
}

/** It stays Node's to close. */
export function descriptorOf(socket: Socket | Server): number {
  return (socket as unknown as { _handle: { fd: number } })._handle.fd;
}

/**
 * Takes a socket that has not been read from out of Node's hands, and returns a descriptor for it.
 * A TCP peer that has vanished is noticed after about `deadPeerS`.
 */
export function detachSocket(socket: Socket, deadPeerS: number): number {
  const isTcp = socket.remoteFamily !== undefined;
  const probeIntervalS = Math.max(1, Math.floor(deadPeerS / (2 * KEEPALIVE_PROBES)));
  if (isTcp) socket.setNoDelay(true).setKeepAlive(true, probeIntervalS * KEEPALIVE_PROBES * 1000);
  try {
    const fd = duplicate(descriptorOf(socket));
    if (isTcp) {
      setOption(fd, IPPROTO_TCP, TCP_KEEPINTVL, probeIntervalS);
      setOption(fd, IPPROTO_TCP, TCP_KEEPCNT, KEEPALIVE_PROBES);
      if (socket.remoteAddress === socket.localAddress) {
        setOption(fd, IPPROTO_TCP, TCP_CONGESTION, SAME_HOST_CONGESTION_CONTROL);
      }
    } else {
      setOption(fd, SOL_SOCKET, SO_SNDBUF, UNIX_SEND_BUFFER_BYTES);
    }
    return fd;
  } finally {
    socket.destroy();
  }
}

/** For a Unix socket whose replies come from memory, and not from a file's cached pages. */
export function fitBufferToCopies(fd: number): void {
  setOption(fd, SOL_SOCKET, SO_SNDBUF, UNIX_COPY_BUFFER_BYTES);
}

/** Keepalive sleeps while replies are unacknowledged, and TCP then retries for a quarter of an hour. */
export function limitUnacknowledgedTime(fd: number, deadPeerS: number): void {
  setOption(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, deadPeerS * 1000);
}

export function createSocketPair(): [number, number] {
  const fds = new Int32Array(2);
  checked(libc.socketpair(AF_UNIX, SOCK_STREAM | NONBLOCK | CLOEXEC, 0, fds), 'create a socket pair');
  for (const fd of fds) setOption(fd, SOL_SOCKET, SO_SNDBUF, UNIX_SEND_BUFFER_BYTES);
  return [...fds] as [number, number];
}
