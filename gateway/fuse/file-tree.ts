/** What an engine needs of the mounted tree. All of it is plain data, since the engine may be on another thread. */
import { constants } from 'node:fs';
import { Errno, systemError } from '../../native/errors.js';
import { PAGE_BYTES } from '../../native/memory.js';
import type { DeviceSpec } from '../backends/open-device.js';
import type { ExportSpec } from '../hosting/hosted-volume.js';
import type { CopiesAddress } from '../hosting/remote-copies.js';
import { log } from '../log.js';
import type { VolumePart } from '../nested/parts.js';

export const NAME_MAX_BYTES = 255;

/** The names from the root down; empty for the root. */
export type TreePath = string[];

export interface Entry {
  name: string;
  isDirectory: boolean;
}

/** What a path means at the moment. It stays the same for as long as a file is open on it. */
export interface FileIdentity {
  volumeId: number;
  /** What the volume's pool knows it by. Unlike `volumeId`, it lasts from one opening of the volume to the next. */
  poolIdentity?: string | undefined;
  /** Tells apart what the path has meant within that volume, as when a partition moves. */
  version: string;
}

export interface Attributes {
  isDirectory: boolean;
  sizeBytes: number;
  isWritable: boolean;
  /** Absent where the path can mean only one thing. */
  identity?: FileIdentity | undefined;
}

/** How the engine's thread gets at the bytes of a file. */
export type FileSource =
  | { kind: 'bytes'; bytes: Uint8Array }
  /** A device of the file's own. */
  | { kind: 'device'; spec: DeviceSpec }
  /** A volume that the engine's thread owns. */
  | { kind: 'hosted'; volumeId: number; exportSpec: ExportSpec }
  /** A volume that another thread owns, and serves on this socket: NBD with structured replies, and no handshake. */
  | {
      kind: 'linked';
      fd: number;
      sizeBytes: number;
      readOnly: boolean;
      allocationContextId: number;
      copies: CopiesAddress;
    };

export interface FileGrant {
  id: number;
  source: FileSource;
  /** Absent for the whole of the source. */
  part?: VolumePart | undefined;
  /** The other disks that the part may lie on. */
  companions?: { name: string; source: FileSource }[] | undefined;
  /** What has been logged about the layout that the part is from. */
  knownProblems?: string[] | undefined;
  isWritable: boolean;
  /** Writes go to an overlay that lasts as long as this grant. */
  hasOverlay?: boolean | undefined;
}

/** Calls reject with the errno that the caller of the system call should get. */
export interface FileTree {
  stat(path: TreePath): Promise<Attributes>;
  list(path: TreePath): Promise<Entry[]>;
  /** Every grant must be released. */
  open(path: TreePath, forWriting: boolean): Promise<FileGrant>;
  /** What the path meant when it was opened. */
  identify(grantId: number): Promise<FileIdentity | undefined>;
  /** The present size of a linked volume. */
  measure(grantId: number): Promise<number>;
  /** Resolves when the engine must finish what it has begun and release the grant, or has done so. */
  untilRevoked(grantId: number): Promise<void>;
  release(grantId: number): Promise<void>;
}

export type FileStatus = ReturnType<typeof statusOf>;

const startedAtMs = Date.now();

/** The `struct stat` of an entry. Other users get past the root only if the mount admits them. */
export function statusOf({ isDirectory, sizeBytes, isWritable }: Attributes, modifiedAtMs = startedAtMs) {
  return {
    mode: isDirectory ? constants.S_IFDIR | 0o555 : constants.S_IFREG | (isWritable ? 0o644 : 0o444),
    size: sizeBytes,
    // Few blocks make cp and tar ask where the holes are. With none, tar would take the file for one hole.
    blocks: Math.min(sizeBytes, 1),
    blksize: PAGE_BYTES,
    // For a directory, 1 tells `find` that the number of subdirectories is unknown.
    nlink: 1,
    uid: process.geteuid?.() ?? 0,
    gid: process.getegid?.() ?? 0,
    mtime: modifiedAtMs,
  };
}

/** Ignoring a truncation would be worse: cp and qemu-img go on to skip what they take to be zeroes. */
export function checkTruncation(path: TreePath, current: Attributes, sizeBytes: number): void {
  if (sizeBytes === current.sizeBytes) return;
  const remedy = 'Write in place, as `dd conv=notrunc` and `qemu-img convert -n` do, or use `blockgate vol resize`';
  const error = systemError(Errno.EPERM, `change the size of ${path.join('/')}`, remedy);
  log.warn(error.message);
  throw error;
}
