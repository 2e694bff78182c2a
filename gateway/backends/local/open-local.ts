import { constants } from 'node:fs';
import { access } from 'node:fs/promises';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import { type FileStatus, HeldFile } from '../../../native/held-file.js';
import { BlockIoctl, libc } from '../../../native/libc.js';
import { O_PATH } from '../../../native/libc-files.js';
import { PAGE_BYTES, SYSTEM_PAGE_BYTES } from '../../../native/memory.js';
import { Cleanup } from '../../cleanup.js';
import { type BlockDevice, MAX_DEVICE_BYTES } from '../../device.js';
import type { OpenContext } from '../../devices/open-context.js';
import { OrderedWrites } from '../../devices/ordered-writes.js';
import { readBytes } from '../../io/device-io.js';
import { claim, openClaimed, openError } from './claim.js';
import { BLOCK_DEVICE_TRAITS, type FilesystemTraits, traitsOf } from './filesystems.js';
import { hasWriteZeroes } from './holders.js';
import { identityOf } from './identity.js';
import { LocalDevice, type OpenedPath } from './local-device.js';
import { PageCache } from './page-cache.js';
import { BlockDeviceSpace, FileSpace } from './space.js';
import { deviceTraffic, ThinDevice, type ThinVolume } from './thin-device.js';
import { UnchangingFile } from './unchanging-file.js';

export interface LocalSpec {
  kind: 'local';
  path: string;
  /** A descriptor that the caller keeps open. With it, that very file is opened, and `path` only names it in messages. */
  heldFd?: number | undefined;
  /** A descriptor of the same file that has the writer's claim already. It is shared, and stays the caller's. */
  claimFd?: number | undefined;
  /** What `identityOf` must say of it. Holding a device's node does not keep its number from passing to another. */
  identity?: string | undefined;
  readOnly: boolean;
  /** For a reader that remembers some of it: writers are locked out, and a file is watched for those who ignore that. */
  mustNotChange?: boolean | undefined;
  /** A file that is meant to have no name. */
  isScratch?: boolean | undefined;
  /** Bypass the kernel's cache, with O_DIRECT. */
  direct?: boolean | undefined;
  /** For a thin block device: discarded, aligned units of this size read as zeroes. */
  zeroingDiscardBytes?: number | undefined;
  thin?: ThinVolume | undefined;
}

const F_GETFL = 3;
const F_SETFL = 4;
const SECTOR_BYTES = 512;

async function intIoctl(file: HeldFile, request: number): Promise<number> {
  const value = Buffer.alloc(4);
  const result = await file.syscall(libc.ioctl, request, value);
  if (result < 0) throw systemError(-result, `query ${file.name}`);
  return value.readInt32LE();
}

function directAlignmentError(path: string): BlockgateError {
  return new BlockgateError(
    Errno.EINVAL,
    `the size of ${path} is not a whole number of the blocks that O_DIRECT moves`,
    'Grow it to a multiple of 4096 bytes, or leave out --direct',
  );
}

function replacedError(path: string): BlockgateError {
  return new BlockgateError(Errno.ESTALE, `${path} was deleted or replaced while it was being opened`, 'Try again');
}

async function sizeOf(file: HeldFile): Promise<number> {
  const size = await file.sizeBytes();
  if (size > MAX_DEVICE_BYTES) throw new BlockgateError(Errno.EFBIG, `${file.name} is larger than 2^53 bytes`);
  return size;
}

/**
 * Recording the time of a read can wait for a filesystem's journal, and only the owner may turn that off.
 * `mincore` tells the truth only to the owner, and to those who may write.
 */
async function mayReadOnLoop(file: HeldFile, isBlockDevice: boolean): Promise<boolean> {
  const flags = await file.syscall(libc.fcntl, F_GETFL, 0);
  if (flags >= 0 && (await file.syscall(libc.fcntl, F_SETFL, flags | constants.O_NOATIME)) === 0) return true;
  return (
    isBlockDevice &&
    file.calls.run(() =>
      access(file.route, constants.W_OK).then(
        () => true,
        () => false,
      ),
    )
  );
}

async function pageCacheOf(file: HeldFile, { readsCache }: FilesystemTraits, isBlockDevice: boolean) {
  if (readsCache === undefined || !(await mayReadOnLoop(file, isBlockDevice))) return undefined;
  return new PageCache(file, readsCache === 'freely');
}

/** A path may lead to a file without links: through /dev/fd, or on a filesystem that does not count them. */
async function needsName({ path, isScratch }: LocalSpec, { linkCount, inode }: FileStatus): Promise<boolean> {
  if (isScratch || linkCount > 0) return !isScratch;
  const named = await HeldFile.with(path, O_PATH, (file) => file.status()).catch(() => undefined);
  if (named?.inode !== inode) throw replacedError(path);
  return false;
}

async function describeFile(spec: LocalSpec, status: FileStatus, file: HeldFile): Promise<OpenedPath> {
  const { path, readOnly, direct } = spec;
  const sizeBytes = await sizeOf(file);
  const unitBytes = sizeBytes % PAGE_BYTES === 0 ? PAGE_BYTES : SECTOR_BYTES;
  if (direct && sizeBytes % unitBytes !== 0) throw directAlignmentError(path);
  const traits = traitsOf(await file.filesystemMagic());
  const { cachedExtent, knowsHoles = false } = traits;
  return {
    file,
    sizeBytes,
    readOnly,
    isBlockDevice: false,
    directUnitBytes: direct ? unitBytes : undefined,
    pageCache: direct ? undefined : await pageCacheOf(file, traits, false),
    guarding: readOnly ? undefined : { isBlockDevice: false, cachedExtent, needsName: await needsName(spec, status) },
    space: new FileSpace(file, knowsHoles),
  };
}

async function describeBlockDevice(spec: LocalSpec, { device }: FileStatus, file: HeldFile): Promise<OpenedPath> {
  const { path, readOnly, direct, zeroingDiscardBytes } = spec;
  if (!readOnly && (await intIoctl(file, BlockIoctl.GET_READ_ONLY)) !== 0)
    throw openError(path, { errno: Errno.EROFS });
  const sectorBytes = await intIoctl(file, BlockIoctl.GET_SECTOR_BYTES);
  const unitBytes = Math.max(sectorBytes, SYSTEM_PAGE_BYTES);
  return {
    file,
    sizeBytes: await sizeOf(file),
    readOnly,
    isBlockDevice: true,
    directUnitBytes: direct ? sectorBytes : undefined,
    pageCache: direct ? undefined : await pageCacheOf(file, BLOCK_DEVICE_TRAITS, true),
    guarding: readOnly ? undefined : { isBlockDevice: true, cachedExtent: 'current', needsName: false },
    space: new BlockDeviceSpace(file, { unitBytes, zeroingDiscardBytes, hasWriteZeroes: await hasWriteZeroes(device) }),
  };
}

/** Resolves the name once, and opens what it then meant. */
async function openFile(spec: LocalSpec): Promise<{ file: HeldFile; status: FileStatus }> {
  const { path, heldFd } = spec;
  const route = heldFd === undefined ? path : `/proc/self/fd/${heldFd}`;
  const place = await HeldFile.open(route, O_PATH, { name: path }).catch((error) =>
    Promise.reject(openError(path, error)),
  );
  try {
    const status = await place.status();
    if (status.kind !== 'file' && status.kind !== 'block device') {
      const remedy = status.kind === 'folder' ? 'To name all files of a folder, end it with a slash' : 'Check the path';
      throw new BlockgateError(Errno.EINVAL, `${path} is neither a file nor a block device`, remedy);
    }
    return { file: await (spec.claimFd === undefined ? claim(place, status, spec) : openClaimed(place, spec)), status };
  } finally {
    await place.close();
  }
}

async function withThinMap(device: BlockDevice, file: HeldFile, { thin, zeroingDiscardBytes }: LocalSpec) {
  if (thin === undefined) return device;
  const { writtenBytes } = await deviceTraffic(thin.device).catch(() => ({ writtenBytes: 0 }));
  return new ThinDevice(device, thin, { file, freesChunks: !!zeroingDiscardBytes, writtenBytes });
}

async function assemble(spec: LocalSpec, context: OpenContext, cleanup: Cleanup): Promise<BlockDevice> {
  const { file, status } = await openFile(spec);
  cleanup.add(() => file.close());
  if (spec.identity !== undefined && spec.identity !== (await identityOf(file, status))) throw replacedError(spec.path);
  const opened = await (status.kind === 'file' ? describeFile : describeBlockDevice)(spec, status, file);
  const sharedClaim = spec.claimFd === undefined ? undefined : HeldFile.sharing(spec.claimFd, spec.path);
  const device = new LocalDevice({ ...opened, sharedClaim, isScratch: spec.isScratch }, context);
  cleanup.add(() => device.close());
  await opened.pageCache?.cover(opened.sizeBytes);
  if (opened.directUnitBytes === SECTOR_BYTES && status.kind === 'file') {
    await readBytes(device, 0, SECTOR_BYTES).catch((error) => {
      throw errnoOf(error) === Errno.EINVAL ? directAlignmentError(spec.path) : error;
    });
  }
  const mapped = await withThinMap(device, file, spec);
  if (spec.mustNotChange && status.kind === 'file') return UnchangingFile.watch(mapped, file, context);
  return spec.readOnly ? mapped : new OrderedWrites(mapped, Math.max(opened.space.unitBytes, SYSTEM_PAGE_BYTES));
}

/** Opens a file or block device. A writer must be its only writer, and the host must not be using it. */
export function openLocal(spec: LocalSpec, context: OpenContext = {}): Promise<BlockDevice> {
  return BlockingCalls.of(`the disk behind ${spec.path}`).promptly(
    `open ${spec.path}`,
    () => Cleanup.onFailure((cleanup) => assemble(spec, context, cleanup)),
    { discard: (device) => device.close() },
  );
}
