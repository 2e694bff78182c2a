/** Mounting and unmounting: with system calls where they are permitted, and through fusermount3 elsewhere. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { open } from 'node:fs';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { withDeadline } from '../../gateway/deadline.js';
import { createSocketPair } from '../../gateway/io/sockets.js';
import { type MountEntry, mountAt } from '../../gateway/mount-table.js';
import { BlockingCalls, PATIENCE_MS } from '../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { libc, NONBLOCK } from '../../native/libc.js';
import { libcFuse, MountFlag, UnmountFlag } from '../../native/libc-fuse.js';
import { receiveDescriptors } from '../../native/unix-socket.js';

const FILESYSTEM_NAME = 'blockgate';
export const FILESYSTEM_TYPE = `fuse.${FILESYSTEM_NAME}`;
const F_SETFL = 4;

/** For calls on a folder that is, or is about to be, a mount point. */
export function callsAt(directory: string): BlockingCalls {
  return BlockingCalls.of(`the filesystem at ${directory}`);
}

/** Gives up on a call that has to resolve the folder's path, which may lead through a stalled filesystem. */
function inTime<Result>(action: string, call: Promise<Result>, discard?: (late: Result) => unknown): Promise<Result> {
  const cause = `cannot ${action}: its filesystem does not answer (waited ${PATIENCE_MS / 1000} s)`;
  return withDeadline(
    call,
    PATIENCE_MS,
    () => new BlockgateError(Errno.ETIMEDOUT, cause, 'Check the disk or the server behind it'),
    discard,
  );
}

function accessOptions(allowOther: boolean): string {
  return allowOther ? 'default_permissions,allow_other' : 'default_permissions';
}

/** The options as fusermount3 and libfuse take them. */
export function helperOptions(allowOther: boolean): string {
  return `nosuid,nodev,fsname=${FILESYSTEM_NAME},subtype=${FILESYSTEM_NAME},${accessOptions(allowOther)}`;
}

async function fusermount(action: string, args: string[], socketFd?: number): Promise<void> {
  const child = spawn('fusermount3', args, {
    stdio: ['ignore', 'ignore', 'pipe', socketFd ?? 'ignore'],
    env: { ...process.env, _FUSE_COMMFD: '3' },
  });
  const [[status], complaint] = await Promise.all([once(child, 'close'), text(child.stderr as Readable)]).catch(
    (error) => {
      throw systemError(errnoOf(error), `run fusermount3 to ${action}`, 'Install the fuse3 package, or run as root');
    },
  );
  if (status === 0) return;
  throw new BlockgateError(Errno.EPERM, `cannot ${action}: ${complaint.trim().replaceAll('\n', '; ')}`);
}

async function mountDirectly(directory: string, allowOther: boolean): Promise<number | undefined> {
  const fd = await promisify(open)('/dev/fuse', 'r+').catch((error) => {
    const remedy = 'Load the fuse module and check the mode of the device; a container needs --device /dev/fuse';
    throw systemError(errnoOf(error), 'open /dev/fuse', remedy);
  });
  const owner = `user_id=${process.geteuid?.()},group_id=${process.getegid?.()}`;
  const options = `fd=${fd},rootmode=40000,${owner},${accessOptions(allowOther)}`;
  const flags = MountFlag.NO_SUID | MountFlag.NO_DEVICES;
  const result = await callsAt(directory).syscall(
    libcFuse().mount,
    FILESYSTEM_NAME,
    directory,
    FILESYSTEM_TYPE,
    flags,
    options,
  );
  if (result === 0) return fd;
  libc.close(fd);
  if (result === -Errno.EPERM) return undefined;
  throw systemError(-result, `mount on ${directory}`);
}

async function mountThroughHelper(directory: string, allowOther: boolean): Promise<number> {
  const [ownEnd, helperEnd] = createSocketPair();
  try {
    await fusermount(`mount on ${directory}`, ['-o', helperOptions(allowOther), '--', directory], helperEnd);
    const received: number[] = [];
    receiveDescriptors(ownEnd, received);
    const [fd] = received;
    if (fd === undefined) throw new BlockgateError(Errno.EPROTO, `fusermount3 did not hand over ${directory}`);
    return fd;
  } finally {
    libc.close(ownEnd);
    libc.close(helperEnd);
  }
}

/** Resolves to a /dev/fuse descriptor that does not block. Closing it fails every request to the mount. */
export async function mountFuse(directory: string, allowOther: boolean): Promise<number> {
  const mounting = mountDirectly(directory, allowOther).then((fd) => fd ?? mountThroughHelper(directory, allowOther));
  const fd = await inTime(`mount on ${directory}`, mounting, libc.close);
  libc.fcntl(fd, F_SETFL, NONBLOCK);
  return fd;
}

/** Takes a mount out of the namespace, busy or not. If it is gone, whatever has taken its place stays. */
export function detachMount(mount: Pick<MountEntry, 'directory' | 'device'>): Promise<void> {
  return inTime(`unmount ${mount.directory}`, detach(mount));
}

async function detach({ directory, device }: Pick<MountEntry, 'directory' | 'device'>): Promise<void> {
  if ((await mountAt(directory))?.device !== device) return;
  const result = await callsAt(directory).syscall(
    libcFuse().unmount,
    directory,
    UnmountFlag.DETACH | UnmountFlag.NO_FOLLOW,
  );
  if (result === -Errno.EPERM) await fusermount(`unmount ${directory}`, ['-u', '-z', '--', directory]);
  else if (result < 0 && (await mountAt(directory))?.device === device)
    throw systemError(-result, `unmount ${directory}`);
}
