import { type BigIntStats, constants, open } from 'node:fs';
import { access, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import { tryLockByte } from '../../../native/file-lock.js';
import { declareResource } from '../../../native/leftovers.js';
import { BlockIoctl, checked, libc, Seek } from '../../../native/libc.js';
import { PAGE_BYTES } from '../../../native/memory.js';
import { type BlockDevice, MAX_DEVICE_BYTES } from '../../device.js';
import { readBytes } from '../../device-io.js';
import { OrderedWrites } from '../ordered-writes.js';
import { describeHolders, hasWriteZeroes } from './holders.js';
import { LocalDevice } from './local-device.js';
import { BlockDeviceSpace, FileSpace } from './space.js';
import { ThinDevice, type ThinVolume } from './thin-device.js';

export interface LocalSpec {
  kind: 'local';
  path: string;
  /** A descriptor that the caller keeps open. With it, that very file is opened, and `path` only names it in messages. */
  heldFd?: number | undefined;
  readOnly: boolean;
  /** Bypass the kernel's cache, with O_DIRECT. */
  direct?: boolean | undefined;
  /** For a thin block device: discarded, aligned units of this size read as zeroes. */
  zeroingDiscardBytes?: number | undefined;
  thin?: ThinVolume | undefined;
}

/** Lock bytes beyond any data. Every user shares the first; the one writer owns the second. */
const IN_USE_BYTE = 2n ** 62n;
const WRITER_BYTE = IN_USE_BYTE + 1n;
/** A killed writer keeps its claim until its last write has landed, and udev claims devices briefly. */
const CLAIM_ATTEMPTS = 10;
const CLAIM_RETRY_MS = 100;

const OPEN_REMEDIES: Record<number, string> = {
  [Errno.ENOENT]: 'Check the path, or create the volume with `blockgate vol create`',
  [Errno.EACCES]: 'Check its owner and mode, or use --read-only',
  [Errno.EPERM]: 'Check its owner and attributes, or use --read-only',
  [Errno.EROFS]: 'Use --read-only',
  [Errno.EINVAL]: 'Its filesystem may lack O_DIRECT: leave out --direct',
};

function openError(path: string, error: unknown): BlockgateError {
  return systemError(errnoOf(error), `open ${path}`, OPEN_REMEDIES[errnoOf(error)]);
}

const routeTo = ({ path, heldFd }: LocalSpec) => (heldFd === undefined ? path : `/proc/self/fd/${heldFd}`);

/** Opens the path; undefined if somebody else has the claim that a writer needs. */
async function tryClaim(spec: LocalSpec, stats: BigIntStats): Promise<number | undefined> {
  const { path, readOnly, direct } = spec;
  const exclusive = stats.isBlockDevice() ? constants.O_EXCL : 0;
  const flags = (readOnly ? constants.O_RDONLY : constants.O_RDWR | exclusive) | (direct ? constants.O_DIRECT : 0);
  const fd = await promisify(open)(routeTo(spec), flags).catch((error) => {
    if (errnoOf(error) !== Errno.EBUSY) throw openError(path, error);
  });
  if (fd === undefined) return undefined;
  try {
    tryLockByte(fd, IN_USE_BYTE, 'shared');
    if (readOnly || tryLockByte(fd, WRITER_BYTE, 'exclusive')) return fd;
  } catch {
    // Some network filesystems have no locks. That is no reason not to serve from them.
    return fd;
  }
  libc.close(fd);
  return undefined;
}

async function claim(spec: LocalSpec, stats: BigIntStats): Promise<number> {
  for (let attempt = 0; attempt < CLAIM_ATTEMPTS; attempt++) {
    const fd = await tryClaim(spec, stats);
    if (fd !== undefined) return fd;
    await sleep(CLAIM_RETRY_MS);
  }
  const holders = stats.isBlockDevice() ? await describeHolders(stats.rdev) : [];
  throw new BlockgateError(
    Errno.EBUSY,
    `cannot write to ${spec.path}: it is in use (${holders.join(', ') || 'another program or export has claimed it'})`,
    'Stop that use first, or use --read-only',
  );
}

function intIoctl(fd: number, request: number): number {
  const value = Buffer.alloc(4);
  checked(libc.ioctl(fd, request, value), 'query the block device');
  return value.readInt32LE();
}

function directAlignmentError(path: string): BlockgateError {
  return new BlockgateError(
    Errno.EINVAL,
    `the size of ${path} is not a whole number of the blocks that O_DIRECT moves`,
    'Grow it to a multiple of 4096 bytes, or leave out --direct',
  );
}

async function describe(spec: LocalSpec, stats: BigIntStats, fd: number) {
  const { path, readOnly, direct, zeroingDiscardBytes } = spec;
  const size = checked(libc.lseek(fd, 0, Seek.END), `find the size of ${path}`);
  if (size > MAX_DEVICE_BYTES) throw new BlockgateError(Errno.EFBIG, `${path} is larger than 2^53 bytes`);
  const sizeBytes = Number(size);
  const isWritable = await access(routeTo(spec), constants.W_OK).then(
    () => true,
    () => false,
  );
  const common = {
    path,
    fd,
    sizeBytes,
    readOnly,
    canProbeCache: isWritable || Number(stats.uid) === process.geteuid?.(),
  };
  if (stats.isFile()) {
    const unitBytes = sizeBytes % PAGE_BYTES === 0 ? PAGE_BYTES : 512;
    if (direct && sizeBytes % unitBytes !== 0) throw directAlignmentError(path);
    return { ...common, directUnitBytes: direct ? unitBytes : undefined, space: new FileSpace(fd) };
  }
  if (!readOnly && intIoctl(fd, BlockIoctl.GET_READ_ONLY) !== 0) throw openError(path, { errno: Errno.EROFS });
  const sectorBytes = intIoctl(fd, BlockIoctl.GET_SECTOR_BYTES);
  const unitBytes = Math.max(sectorBytes, PAGE_BYTES);
  const traits = { unitBytes, zeroingDiscardBytes, hasWriteZeroes: await hasWriteZeroes(stats.rdev) };
  return { ...common, directUnitBytes: direct ? sectorBytes : undefined, space: new BlockDeviceSpace(fd, traits) };
}

/** Opens a file or block device. A writer must be its only writer, and the host must not be using it. */
export async function openLocal(spec: LocalSpec): Promise<BlockDevice> {
  const stats = await stat(routeTo(spec), { bigint: true }).catch((error) =>
    Promise.reject(openError(spec.path, error)),
  );
  if (!stats.isFile() && !stats.isBlockDevice()) {
    const remedy = stats.isDirectory() ? 'To name all files of a folder, end it with a slash' : 'Check the path';
    throw new BlockgateError(Errno.EINVAL, `${spec.path} is neither a file nor a block device`, remedy);
  }
  const fd = await claim(spec, stats);
  const undeclare = declareResource({ kind: 'descriptor', fd });
  const close = () => {
    undeclare();
    libc.close(fd);
  };
  const opened = await describe(spec, stats, fd).catch((error) => {
    close();
    throw error;
  });
  const device = new LocalDevice({ ...opened, close });
  if (opened.directUnitBytes === 512 && stats.isFile()) {
    await readBytes(device, 0, 512).catch(async (error) => {
      await device.close();
      throw errnoOf(error) === Errno.EINVAL ? directAlignmentError(spec.path) : error;
    });
  }
  const mapped = spec.thin
    ? new ThinDevice(device, spec.thin, { fd, freesChunks: !!spec.zeroingDiscardBytes })
    : device;
  return spec.readOnly ? mapped : new OrderedWrites(mapped, Math.max(opened.space.unitBytes, PAGE_BYTES));
}
