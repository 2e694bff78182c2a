/** Unix datagram sockets, which Node lacks. */
import { lazyLibrary } from './ffi.js';
import { CLOEXEC, checked, libc } from './libc.js';

const [AF_UNIX, SOCK_DGRAM] = [1, 2];
const PATH_AT = 2;

const sockets = lazyLibrary('libc.so.6', 'Blockgate needs 64-bit Linux with glibc', (bind) => ({
  socket: bind<[number, number, 0]>('int socket(int, int, int)'),
  sendTo: bind<[number, Buffer, number, 0, Buffer, number]>(
    'ssize_t sendto(int, void *, size_t, int, void *, uint32_t)',
  ),
}));

/** A `path` that starts with @ is in the abstract namespace. */
export function sendDatagram(path: string, message: Buffer): void {
  const address = Buffer.concat([Buffer.alloc(PATH_AT), Buffer.from(path.replace(/^@/, '\0'))]);
  address.writeUInt16LE(AF_UNIX);
  const fd = checked(sockets().socket(AF_UNIX, SOCK_DGRAM | CLOEXEC, 0), 'create a socket');
  try {
    checked(sockets().sendTo(fd, message, message.length, 0, address, address.length), `send to ${path}`);
  } finally {
    libc.close(fd);
  }
}
