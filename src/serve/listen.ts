import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { constants, lstat, rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { dirname } from 'node:path';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { accessErrno, onPath } from '../host/paths.js';
import type { ListenAddress } from './gateway-config.js';

const MAX_SOCKET_PATH_BYTES = 107;

/** Reads HOST:PORT, [IPV6]:PORT or a bare port, which means loopback. */
export function parseHostPort(text: string): { host: string; port: number } {
  const [, bracketed, plain, port] = /^(?:(?:\[([^\]]+)\]|([^:\s]+)):)?(\d{1,5})$/.exec(text) ?? [];
  if (port === undefined || Number(port) > 65535) {
    throw new BlockgateError(
      Errno.EINVAL,
      `"${text}" is not an address`,
      'Write HOST:PORT, like 127.0.0.1:10809 or [::1]:10809',
    );
  }
  return { host: bracketed ?? plain ?? '127.0.0.1', port: Number(port) };
}

export function formatAddress(address: ListenAddress): string {
  if ('fd' in address) return `descriptor ${address.fd}`;
  if ('path' in address) return address.path;
  return `${address.host.includes(':') ? `[${address.host}]` : address.host}:${address.port}`;
}

/** The IP address that listening on `host` binds. */
export async function resolveHost(host: string): Promise<string> {
  const found = await lookup(host).catch(() => undefined);
  if (found === undefined)
    throw new BlockgateError(Errno.EINVAL, `cannot resolve the host "${host}"`, 'Use an address of this host');
  return found.address;
}

/** Removes a socket that a killed server left behind. Anything else at the path stays. */
export async function removeDeadSocket(path: string): Promise<void> {
  if (!(await onPath(path, `examine ${path}`, () => lstat(path).catch(() => undefined)))?.isSocket()) return;
  const probe = connect({ path });
  const errno = await once(probe, 'connect').then(() => 0, errnoOf);
  probe.destroy();
  if (errno === Errno.ECONNREFUSED)
    await onPath(path, `remove the dead socket ${path}`, () => rm(path, { force: true }), {
      remedy: 'Remove it, or choose another path',
    });
}

/** Throws unless a socket could be made at `path`. Node itself reports a missing folder as a lack of permission. */
export async function checkSocketPath(path: string): Promise<void> {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    const remedy = `Keep it within ${MAX_SOCKET_PATH_BYTES} bytes`;
    throw new BlockgateError(Errno.ENAMETOOLONG, `the socket path ${path} is too long`, remedy);
  }
  if ((await onPath(path, `examine ${path}`, () => lstat(path).catch(() => undefined)))?.isSocket() === false) {
    throw new BlockgateError(
      Errno.EADDRINUSE,
      `cannot listen on ${path}: it exists, and is no socket`,
      'Choose another path',
    );
  }
  const folder = dirname(path);
  const errno = await accessErrno(`${folder}/.`, constants.W_OK);
  if (errno === Errno.ENOENT) {
    const cause = `cannot listen on ${path}: the folder ${folder} does not exist`;
    throw new BlockgateError(errno, cause, 'Create it, or choose another path');
  }
  // Permissions are left to the attempt: access(2) disregards the capabilities of a user who is not root.
  if (errno !== 0 && errno !== Errno.EACCES)
    throw systemError(errno, `listen on ${path}`, 'Choose a folder that can be written, such as one in /run');
}
