/** Where commands find the gateways of this host: a socket each, in folders that only their user can enter. */

import { randomBytes } from 'node:crypto';
import { mkdir, readdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { defaultStateDirectory } from '../../gateway/backends/rbd/owner-record.js';
import { Errno, errnoOf } from '../../native/errors.js';
import { onPath } from '../host/paths.js';
import { removeDeadSocket } from '../serve/listen.js';

/** The StateDirectory of packaging/blockgate.service. */
const SERVICE_STATE_DIRECTORY = '/var/lib/blockgate';

/** The folder for `blockgate status`, or the one for a handover. */
type Purpose = 'control' | 'replace';

async function socketsIn(folder: string): Promise<string[]> {
  const remedy = "Run it as root, or as the gateway's user";
  const names = await onPath(folder, `look for gateways in ${folder}`, () => readdir(folder), { remedy }).catch(
    (error) => (errnoOf(error) === Errno.ENOENT ? [] : Promise.reject(error)),
  );
  return names.filter((name) => name.endsWith('.sock')).map((name) => join(folder, name));
}

/** A path for this gateway's socket. Clears away those of gateways that were killed. */
export async function newControlSocketPath(purpose: Purpose = 'control'): Promise<string> {
  const folder = resolve(defaultStateDirectory(), purpose);
  const remedy = 'Point BLOCKGATE_STATE_DIR at a writable folder';
  await onPath(folder, `create ${folder}`, () => mkdir(folder, { recursive: true, mode: 0o700 }), { remedy });
  await Promise.all((await socketsIn(folder)).map(removeDeadSocket));
  // Not the pid, which gateways in different containers may share.
  return join(folder, `${randomBytes(4).toString('hex')}.sock`);
}

/** The sockets of this user's gateways and of the system's service. Some may be dead. */
export async function findControlSockets(purpose: Purpose = 'control'): Promise<string[]> {
  const own = resolve(defaultStateDirectory(), purpose);
  const service = resolve(SERVICE_STATE_DIRECTORY, purpose);
  const sockets = await socketsIn(own);
  if (process.env.BLOCKGATE_STATE_DIR || own === service) return sockets;
  // That the service is out of reach matters only to somebody who has no gateway of their own.
  return [
    ...sockets,
    ...(await socketsIn(service).catch((error) => (sockets.length > 0 ? [] : Promise.reject(error)))),
  ];
}
