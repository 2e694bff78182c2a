/** The optional fuse-native package: the part of its interface that is used, and how to drive it safely. */
import { createRequire } from 'node:module';
import { promisify } from 'node:util';
import type { FileStatus } from '../../gateway/fuse/file-tree.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';

/** Takes a negative errno, 0, or a number of bytes; and then the result, if there is one. */
export type Reply<Result = never> = (status: number, result?: Result) => void;
type Transfer = (path: string, handle: number, bytes: Buffer, length: number, offset: number, reply: Reply) => void;

export interface Handlers {
  getattr(path: string, reply: Reply<FileStatus>): void;
  readdir(path: string, reply: Reply<string[]>): void;
  open(path: string, flags: number, reply: Reply<number>): void;
  read: Transfer;
  write: Transfer;
  fsync(path: string, isDataOnly: number, handle: number, reply: Reply): void;
  release(path: string, handle: number, reply: Reply): void;
  truncate(path: string, sizeBytes: number, reply: Reply): void;
  utimens(path: string, accessedAt: number, modifiedAt: number, reply: Reply): void;
}

type Callback = (error: Error | null) => void;

interface FuseClass {
  new (
    directory: string,
    handlers: Handlers,
    settings: { timeout: false },
  ): { mount(done: Callback): void; unmount(done: Callback): void; _fuseOptions(): string };
  unmount(directory: string, done: Callback): void;
}

/** The binding cuts a longer path short, and would mount on whatever that names. */
const MAX_DIRECTORY_BYTES = 1023;
const REMEDY = 'Leave out --fuse-engine to use the native engine';

function loadPackage(): FuseClass {
  try {
    return createRequire(import.meta.url)('fuse-native');
  } catch (error) {
    const [reason] = messageOf(error).trim().split('\n');
    throw new BlockgateError(Errno.ENOENT, `cannot load the optional package fuse-native (${reason})`, REMEDY);
  }
}

/** `options` are libfuse's. Resolves to a function that lets the process end, once the caller has unmounted. */
export async function mountWithPackage(directory: string, options: string, handlers: Handlers) {
  if (Buffer.byteLength(directory) > MAX_DIRECTORY_BYTES) {
    throw new BlockgateError(Errno.ENAMETOOLONG, `fuse-native cannot mount on a path as long as ${directory}`, REMEDY);
  }
  const Fuse = loadPackage();
  // The package's own passes the folder's name through a shell.
  Fuse.unmount = (_, done) => done(null);
  // A timeout would report a failure for a write that may still land.
  const fuse = new Fuse(directory, handlers, { timeout: false });
  // It has no setting for direct_io or big_writes.
  fuse._fuseOptions = () => `-o${options}`;
  await promisify(fuse.mount.bind(fuse))().catch((error) => {
    throw new BlockgateError(Errno.EIO, `fuse-native cannot mount on ${directory}: ${messageOf(error)}`, REMEDY);
  });
  return promisify(fuse.unmount.bind(fuse));
}
