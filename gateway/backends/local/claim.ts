/** Opening a file or block device so that other programs know of it, and only one of them writes. */
import { constants } from 'node:fs';
import { readlink } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import { isHeldLockedByAnother, tryLockHeldByte } from '../../../native/file-lock.js';
import { type FileStatus, HeldFile } from '../../../native/held-file.js';
import { describeHolders, describeLoopHolders } from './holders.js';

/** Lock bytes beyond any data. Every user shares the first; the one writer owns the second. */
const IN_USE_BYTE = 2n ** 62n;
const WRITER_BYTE = IN_USE_BYTE + 1n;
/** QEMU's image locks: a shared lock on one byte for each thing that a program does, or forbids others to do. */
const Qemu = { DOES: 100n, FORBIDS: 200n, READ: 0n, WRITE: 1n, RESIZE: 3n } as const;
/** A reader forbids nothing and is never refused, so that the disk of a running VM can be read. */
const READER_BYTES = [IN_USE_BYTE, Qemu.DOES + Qemu.READ];
const WRITER_BYTES = [Qemu.DOES + Qemu.WRITE, Qemu.FORBIDS + Qemu.WRITE, Qemu.FORBIDS + Qemu.RESIZE];
/** For a reader that cannot follow changes. Sharing the writer's byte keeps that from being owned. */
const FORBIDDING_BYTES = [WRITER_BYTE, Qemu.FORBIDS + Qemu.WRITE, Qemu.FORBIDS + Qemu.RESIZE];
const CHANGING_BYTES = [Qemu.DOES + Qemu.WRITE, Qemu.DOES + Qemu.RESIZE];
const RIVAL_BYTES = [Qemu.FORBIDS + Qemu.READ, Qemu.FORBIDS + Qemu.WRITE, ...CHANGING_BYTES];
/** A killed writer keeps its claim until its last write has landed, and udev claims devices briefly. */
const CLAIM_ATTEMPTS = 10;
const CLAIM_RETRY_MS = 100;
const SOMEBODY = 'another program or export has claimed it';

const OPEN_REMEDIES: Record<number, string> = {
  [Errno.ENOENT]: 'Check the path, or create the volume with `blockgate vol create`',
  [Errno.EACCES]: 'Check its owner and mode, or use --read-only',
  [Errno.EPERM]: 'Check its owner and attributes, or use --read-only',
  [Errno.EROFS]: 'Use --read-only',
  [Errno.EMFILE]: 'Raise the limit on open files: `ulimit -n`, or LimitNOFILE under systemd',
  [Errno.EINVAL]: 'Its filesystem may lack O_DIRECT: leave out --direct',
};

export function openError(path: string, error: unknown): BlockgateError {
  return systemError(errnoOf(error), `open ${path}`, OPEN_REMEDIES[errnoOf(error)]);
}

/** Resolves to who is in the way, if anybody. Some network filesystems have no locks, and are served even so. */
async function takeLocks(file: HeldFile, { readOnly, mustNotChange }: Access): Promise<string | undefined> {
  const lock = (byte: bigint, type: 'shared' | 'exclusive') => tryLockHeldByte(file, byte, type).catch(() => true);
  for (const byte of READER_BYTES) await lock(byte, 'shared');
  if (readOnly && !mustNotChange) return undefined;
  if (!readOnly && !(await lock(WRITER_BYTE, 'exclusive'))) return SOMEBODY;
  // Locking comes before looking, as in QEMU, so that of two who start together at least one sees the other.
  for (const byte of readOnly ? FORBIDDING_BYTES : WRITER_BYTES) if (!(await lock(byte, 'shared'))) return SOMEBODY;
  for (const byte of readOnly ? CHANGING_BYTES : RIVAL_BYTES) {
    if (await isHeldLockedByAnother(file, byte).catch(() => false)) return 'QEMU or one of its tools has locked it';
  }
  return undefined;
}

interface Access {
  readOnly: boolean;
  mustNotChange?: boolean | undefined;
  direct?: boolean | undefined;
}

function flagsFor({ readOnly, direct }: Access): number {
  return (readOnly ? constants.O_RDONLY : constants.O_RDWR) | (direct ? constants.O_DIRECT : 0);
}

/** Opens what `place` holds on to, for a caller that has its claim through another descriptor. */
export function openClaimed({ route, name }: HeldFile, access: Access): Promise<HeldFile> {
  return HeldFile.open(route, flagsFor(access), { name }).catch((error) => Promise.reject(openError(name, error)));
}

/** Opens what `place` holds on to. A writer must be its only writer, and the host must not be using it. */
export async function claim(place: HeldFile, { kind, device }: FileStatus, access: Access): Promise<HeldFile> {
  const { name } = place;
  const { readOnly } = access;
  const flags = flagsFor(access) | (kind === 'block device' && !readOnly ? constants.O_EXCL : 0);
  // The kernel takes no lock on the file behind a loop device.
  const loopHolders = readOnly || kind !== 'file' ? [] : await describeLoopHolders(await readlink(place.route));
  let rival: string | undefined;
  for (let attempt = 0; attempt < CLAIM_ATTEMPTS && loopHolders.length === 0; attempt++) {
    const file = await HeldFile.open(place.route, flags, { name }).catch((error) => {
      if (errnoOf(error) !== Errno.EBUSY) throw openError(name, error);
    });
    rival = file === undefined ? SOMEBODY : await takeLocks(file, access);
    if (file !== undefined && rival === undefined) return file;
    await file?.close();
    await sleep(CLAIM_RETRY_MS);
  }
  if (readOnly) {
    const cause = `cannot read ${name} as a disk image: it is open for writing (${rival})`;
    throw new BlockgateError(Errno.EBUSY, cause, 'Stop that use first, or read a snapshot or a copy of it');
  }
  const holders = kind === 'block device' ? await describeHolders(device) : loopHolders;
  throw new BlockgateError(
    Errno.EBUSY,
    `cannot write to ${name}: it is in use (${holders.join(', ') || rival})`,
    'Stop that use first, or use --read-only',
  );
}
