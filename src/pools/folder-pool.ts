/** A folder of raw files. By its path, any file or block device is a volume; only plain files are members. */
import { constants, type Stats } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { offThreadOrErrno } from '../../native/ffi.js';
import { Fallocate, libc } from '../../native/libc.js';
import { PAGE_BYTES } from '../../native/memory.js';
import type { PoolRef, VolumeSource } from '../source.js';
import { type Attachment, type AttachOptions, useAttachment } from './attachment.js';
import { fullness, type Health, healthFrom } from './health.js';
import { localUsers } from './local-users.js';
import type { CreateOptions, Member, Pool, PoolSpace, VolumeInfo } from './pool.js';
import { alreadyExists, badName, notFound } from './refusals.js';

const MAX_NAME_BYTES = 255;
const STAT_BLOCK_BYTES = 512;
/** A disk holds other people's data. */
const NEW_FILE_MODE = 0o600;

const failureTo = (action: string) => (error: unknown) => Promise.reject(systemError(errnoOf(error), action));

function noSnapshots(): Promise<never> {
  const remedy = 'Keep a copy with `blockgate vol clone`, or use RBD, LVM or ZFS';
  return Promise.reject(new BlockgateError(Errno.ENOTSUP, 'files have no snapshots', remedy));
}

function fileInfo(name: string, { size, blocks }: Stats): VolumeInfo {
  return {
    name,
    sizeBytes: size,
    allocatedBytes: blocks * STAT_BLOCK_BYTES,
    isSparse: true,
    details: { type: 'file' },
  };
}

/** Opens a file or folder for `change`, and makes that durable. */
async function changeDurably(path: string, flags: string, change?: (file: fs.FileHandle) => Promise<void>) {
  const file = await fs.open(path, flags, NEW_FILE_MODE);
  try {
    await change?.(file);
    await file.sync();
  } finally {
    await file.close();
  }
}

export class FolderPool implements Pool {
  readonly createOptions = ['thick'] as const;

  constructor(readonly ref: Extract<PoolRef, { backend: 'dir' }>) {}

  async space(): Promise<PoolSpace> {
    const { path } = this.ref;
    const { bsize, blocks, bfree, bavail } = await fs.statfs(`${path}/`).catch(failureTo(`examine the folder ${path}`));
    return { capacityBytes: blocks * bsize, allocatedBytes: (blocks - bfree) * bsize, availableBytes: bavail * bsize };
  }

  health(): Promise<Health> {
    return healthFrom(this.ref.path, async () => {
      const { allocatedBytes = 0, availableBytes = 0 } = await this.space();
      const usedPercent = 100 * (allocatedBytes / (allocatedBytes + availableBytes));
      return fullness(`the filesystem of ${this.ref.path}`, usedPercent, 'Free some space, or writes into holes fail');
    });
  }

  checkNames({ volume }: Member): void {
    if (/^\.{0,2}$|[/\0]/.test(volume) || Buffer.byteLength(volume) > MAX_NAME_BYTES) {
      throw badName(volume, 'a file', `Use up to ${MAX_NAME_BYTES} bytes, and no slash`);
    }
  }

  #pathOf(volume: string): string {
    this.checkNames({ volume });
    return join(this.ref.path, volume);
  }

  /** A link could lead out of the folder, and a hidden file is not meant to be found. */
  async members(): Promise<Member[]> {
    const { path } = this.ref;
    const entries = await fs.readdir(path, { withFileTypes: true }).catch(failureTo(`list the folder ${path}`));
    return entries
      .filter((entry) => entry.isFile() && !entry.name.startsWith('.'))
      .map(({ name }) => ({ volume: name }));
  }

  async has({ volume, snapshot }: Member): Promise<boolean> {
    const stats = await fs.lstat(this.#pathOf(volume)).catch(() => undefined);
    return snapshot === undefined && !volume.startsWith('.') && stats?.isFile() === true;
  }

  async volumes(): Promise<VolumeInfo[]> {
    const volumes: VolumeInfo[] = [];
    for (const { volume } of await this.members()) {
      const stats = await fs.lstat(this.#pathOf(volume)).catch(() => undefined);
      if (stats !== undefined) volumes.push(fileInfo(volume, stats));
    }
    return volumes;
  }

  #stat(volume: string, stat: (path: string) => Promise<Stats> = fs.stat): Promise<Stats> {
    const path = this.#pathOf(volume);
    return stat(path).catch((error) => {
      throw errnoOf(error) === Errno.ENOENT
        ? notFound(this.ref, { volume })
        : systemError(errnoOf(error), `examine ${path}`);
    });
  }

  async info({ volume, snapshot }: Member): Promise<VolumeInfo> {
    if (snapshot !== undefined) return noSnapshots();
    const stats = await this.#stat(volume);
    if (stats.isFile()) return fileInfo(volume, stats);
    const sizeBytes = await useAttachment(
      await this.attach({ volume }, { readOnly: true }),
      async (device) => device.sizeBytes,
    );
    return { name: volume, sizeBytes, isSparse: false, details: { type: 'block device' } };
  }

  users({ volume }: Member): Promise<string[]> {
    return localUsers(this.#pathOf(volume));
  }

  async dependents(): Promise<string[]> {
    return [];
  }

  async attach({ volume, snapshot }: Member, { readOnly, direct }: AttachOptions): Promise<Attachment> {
    if (snapshot !== undefined) return noSnapshots();
    return {
      spec: { kind: 'local', path: join(this.ref.path, volume), readOnly, direct },
      holeBytes: PAGE_BYTES,
      release: async () => {},
    };
  }

  async create(volume: string, sizeBytes: number, { thick }: CreateOptions): Promise<void> {
    await changeDurably(this.#pathOf(volume), 'wx', async (file) => {
      await file.truncate(sizeBytes);
      const result = thick ? await offThreadOrErrno(libc.fallocate, file.fd, Fallocate.ALLOCATE, 0, sizeBytes) : 0;
      if (result < 0) throw systemError(-result, 'reserve space');
    }).catch(failureTo(`create a file of ${sizeBytes} bytes in ${this.ref.path}`));
  }

  /** Shares the origin's blocks, as XFS and btrfs can. */
  async clone(origin: VolumeSource, volume: string): Promise<boolean> {
    if (origin.pool.backend !== 'dir' || !(await new FolderPool(origin.pool).#stat(origin.volume)).isFile())
      return false;
    const path = this.#pathOf(volume);
    try {
      await fs.copyFile(
        join(origin.pool.path, origin.volume),
        path,
        constants.COPYFILE_FICLONE_FORCE | constants.COPYFILE_EXCL,
      );
    } catch {
      return false;
    }
    await changeDurably(path, 'r', (file) => file.chmod(NEW_FILE_MODE)).catch(failureTo(`write ${path}`));
    return true;
  }

  async rename(volume: string, newName: string): Promise<void> {
    const [from, to] = [this.#pathOf(volume), this.#pathOf(newName)];
    // A link never replaces a file. Where the filesystem has no links, looking first is the best there is.
    const isLinked = await fs.link(from, to).then(
      () => true,
      () => false,
    );
    if (!isLinked && (await fs.lstat(to).catch(() => undefined))) throw alreadyExists(this.ref, { volume: newName });
    await (isLinked ? fs.unlink(from) : fs.rename(from, to)).catch(failureTo(`create ${to}`));
    await changeDurably(this.ref.path, 'r').catch(failureTo(`write the folder ${this.ref.path}`));
  }

  async resize(volume: string, sizeBytes: number): Promise<void> {
    const path = this.#pathOf(volume);
    if (!(await this.#stat(volume)).isFile()) {
      throw new BlockgateError(
        Errno.ENOTSUP,
        `${path} is not a file`,
        'To resize an LV or a zvol, name it as lvm: or zfs:',
      );
    }
    await changeDurably(path, 'r+', (file) => file.truncate(sizeBytes)).catch(failureTo(`resize ${path}`));
  }

  async remove({ volume, snapshot }: Member): Promise<void> {
    if (snapshot !== undefined) return noSnapshots();
    const path = this.#pathOf(volume);
    if (!(await this.#stat(volume, fs.lstat)).isFile()) {
      const remedy = 'Name the file itself, or an LV or a zvol as lvm: or zfs:';
      throw new BlockgateError(Errno.ENOTSUP, `${path} is a link or a device, not a plain file`, remedy);
    }
    await fs.unlink(path).catch(failureTo(`delete ${path}`));
  }

  readonly snapshots = noSnapshots;
  readonly changedRanges = noSnapshots;
  readonly createSnapshot = noSnapshots;
  readonly rollBack = noSnapshots;
}
