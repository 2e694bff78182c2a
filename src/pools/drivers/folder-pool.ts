/** A folder of raw files. By its path, any file or block device is a volume; only plain files are members. */
import { isUtf8 } from 'node:buffer';
import { constants } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { openError } from '../../../gateway/backends/local/claim.js';
import { identityOf } from '../../../gateway/backends/local/identity.js';
import { withDeadline } from '../../../gateway/deadline.js';
import { BlockingCalls, PATIENCE_MS, type Patience } from '../../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import { type FileStatus, HeldFile } from '../../../native/held-file.js';
import { O_PATH } from '../../../native/libc-files.js';
import { PAGE_BYTES } from '../../../native/memory.js';
import { createFile, createSharingFile, renameFile, resizeFile } from '../file-changes.js';
import { fullness, type Health, healthFrom } from '../health.js';
import { localUsers } from '../local-users.js';
import type { PoolRef, VolumeSource } from '../names.js';
import type { CreateOptions, Member, Pool, PoolSpace, VolumeInfo } from '../pool.js';
import { type PreparedDisk, type PrepareOptions, usePrepared } from '../prepared-disk.js';
import { alreadyExists, badName, notFound } from '../refusals.js';
import { isTemporary } from '../temporary-names.js';

const MAX_NAME_BYTES = 255;
const STAT_BLOCK_BYTES = 512;
/** A change waits for the filesystem's journal, and so for whatever else is being written. */
const CHANGE_PATIENCE = { patienceMs: 3 * PATIENCE_MS };

/** A symbol, so that the source still equals, as JSON, the same file named by its path. */
const IS_POOL_MEMBER = Symbol('is a pool member');

/** Marks a volume that a client has picked from a pool. Unlike a path that the operator wrote, it is never a link. */
export function asPoolMember<Named extends Member>(member: Named): Named {
  return { ...member, [IS_POOL_MEMBER]: true };
}

const mustBePlain = (member: Member) => IS_POOL_MEMBER in member || isTemporary(member.volume);

interface Found {
  place: HeldFile;
  status: FileStatus;
}

function noSnapshots(): Promise<never> {
  const remedy = 'Keep a copy with `blockgate vol clone`, or use RBD, LVM or ZFS';
  return Promise.reject(new BlockgateError(Errno.ENOTSUP, 'files have no snapshots', remedy));
}

function fileInfo(name: string, sizeBytes: number, allocatedBytes: number): VolumeInfo {
  return { name, sizeBytes, allocatedBytes, isSparse: true, details: { type: 'file' } };
}

export class FolderPool implements Pool {
  readonly createOptions = ['thick'] as const;

  constructor(readonly ref: Extract<PoolRef, { backend: 'dir' }>) {}

  get #calls(): BlockingCalls {
    return BlockingCalls.of(`the folder ${this.ref.path}`);
  }

  /** Runs calls of the system, and words their failure. */
  #ask<Result>(action: string, task: (noteProgress: () => void) => Promise<Result>, patience?: Patience<Result>) {
    const explain = (error: unknown) =>
      Promise.reject(error instanceof BlockgateError ? error : systemError(errnoOf(error), action));
    return this.#calls.promptly(action, (noteProgress) => task(noteProgress).catch(explain), patience);
  }

  async space(): Promise<PoolSpace> {
    const { path } = this.ref;
    const { bsize, blocks, bfree, bavail } = await this.#calls.share('space', () =>
      this.#ask(`examine the folder ${path}`, () => fs.statfs(`${path}/`)),
    );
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

  /** A link could lead out of the folder, a hidden file is not meant to be found, and only UTF-8 can be asked for. */
  async members(): Promise<Member[]> {
    const { path } = this.ref;
    const entries = await this.#calls.share('members', () =>
      this.#ask(`list the folder ${path}`, () => fs.readdir(path, { withFileTypes: true, encoding: 'latin1' })),
    );
    const names = entries
      .filter((entry) => entry.isFile() && !entry.name.startsWith('.'))
      .map(({ name }) => Buffer.from(name, 'latin1'));
    return names.filter((name) => isUtf8(name)).map((name) => ({ volume: name.toString() }));
  }

  #lstat(volume: string) {
    const path = this.#pathOf(volume);
    return this.#ask(`examine ${path}`, () => fs.lstat(path).catch(() => undefined));
  }

  async has({ volume, snapshot }: Member): Promise<boolean> {
    const stats = await this.#lstat(volume);
    return snapshot === undefined && !volume.startsWith('.') && stats?.isFile() === true;
  }

  async volumes(): Promise<VolumeInfo[]> {
    const volumes: VolumeInfo[] = [];
    for (const { volume } of await this.members()) {
      const stats = await this.#lstat(volume);
      if (stats?.isFile()) volumes.push(fileInfo(volume, stats.size, stats.blocks * STAT_BLOCK_BYTES));
    }
    return volumes;
  }

  /** Takes hold of what the name means now, so that what is checked is what is used. Undefined if it means nothing. */
  async #find(member: Member): Promise<Found | undefined> {
    const path = join(this.ref.path, member.volume);
    const place = await HeldFile.open(path, O_PATH | (mustBePlain(member) ? constants.O_NOFOLLOW : 0)).catch(
      (error) => {
        if (errnoOf(error) !== Errno.ENOENT) throw openError(path, error);
      },
    );
    if (place === undefined) return undefined;
    let found: Found | undefined;
    try {
      const status = await place.status();
      if (status.kind === 'file' || !mustBePlain(member)) found = { place, status };
      return found;
    } finally {
      if (found === undefined) await place.close();
    }
  }

  async #using<Result>(member: Member, use: (found: Found) => Promise<Result>): Promise<Result> {
    this.checkNames(member);
    const found = await this.#find(member);
    if (found === undefined) throw notFound(this.ref, { volume: member.volume });
    return use(found).finally(() => found.place.close());
  }

  async identify(member: Member): Promise<string | undefined> {
    if (member.snapshot !== undefined) return undefined;
    const identify = async () => {
      const found = await this.#find(member);
      return found && identityOf(found.place, found.status).finally(() => found.place.close());
    };
    const action = `examine ${join(this.ref.path, member.volume)}`;
    return this.#calls.share(`identify ${mustBePlain(member)} ${member.volume}`, () => this.#ask(action, identify));
  }

  async info(member: Member): Promise<VolumeInfo> {
    const { volume, snapshot } = member;
    if (snapshot !== undefined) return noSnapshots();
    const status = await this.#ask(`examine ${this.#pathOf(volume)}`, () =>
      this.#using(member, async (found) => found.status),
    );
    if (status.kind === 'file') return fileInfo(volume, status.sizeBytes, status.allocatedBytes);
    const sizeBytes = await usePrepared(
      await this.prepare(member, { readOnly: true }),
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

  async prepare(member: Member, { readOnly, direct }: PrepareOptions): Promise<PreparedDisk> {
    if (member.snapshot !== undefined) return noSnapshots();
    const path = join(this.ref.path, member.volume);
    const hold = async (): Promise<PreparedDisk> => {
      const found = await this.#find(member);
      if (found === undefined) throw openError(path, { errno: Errno.ENOENT });
      const { place, status } = found;
      const identity = await identityOf(place, status);
      // Holding a file is proof enough, but holding a device's node is not.
      const expected = status.kind === 'block device' ? identity : undefined;
      return {
        spec: { kind: 'local', path, heldFd: place.fd, identity: expected, readOnly, direct },
        identity,
        holeBytes: PAGE_BYTES,
        // Nothing is lost if a stalled disk lets go only later.
        release: () => withDeadline(place.close(), PATIENCE_MS, () => new Error()).catch(() => {}),
      };
    };
    return this.#ask(`open ${path}`, hold, { discard: (late) => late.release() });
  }

  async create(volume: string, sizeBytes: number, { thick = false }: CreateOptions): Promise<void> {
    const path = this.#pathOf(volume);
    const action = `create a file of ${sizeBytes} bytes in ${this.ref.path}`;
    await this.#ask(action, (noteProgress) => createFile(path, sizeBytes, thick, noteProgress), CHANGE_PATIENCE);
  }

  /** Shares the origin's blocks, as XFS and btrfs can. */
  async clone(origin: VolumeSource, volume: string): Promise<boolean> {
    if (origin.pool.backend !== 'dir') return false;
    const [originPool, path] = [new FolderPool(origin.pool), this.#pathOf(volume)];
    const share = (noteProgress: () => void) =>
      originPool.#using(
        origin,
        async ({ place, status }) => status.kind === 'file' && createSharingFile(place, path, noteProgress),
      );
    return this.#ask(`write ${path}`, share, CHANGE_PATIENCE);
  }

  async rename(volume: string, newName: string): Promise<void> {
    this.checkNames({ volume });
    const rename = () => renameFile(this.ref.path, volume, newName);
    const isRenamed = await this.#ask(`create ${this.#pathOf(newName)}`, rename, CHANGE_PATIENCE);
    if (!isRenamed) throw alreadyExists(this.ref, { volume: newName });
  }

  async resize(volume: string, sizeBytes: number): Promise<void> {
    const path = this.#pathOf(volume);
    const resize = (noteProgress: () => void) =>
      this.#using({ volume }, async ({ place, status }) => {
        if (status.kind === 'file') return resizeFile(place, sizeBytes, noteProgress);
        const remedy = 'To resize an LV or a zvol, name it as lvm: or zfs:';
        throw new BlockgateError(Errno.ENOTSUP, `${path} is not a file`, remedy);
      });
    await this.#ask(`resize ${path}`, resize, CHANGE_PATIENCE);
  }

  /** Neither step follows a link, so one that is swapped in between is all that can be lost. */
  async remove({ volume, snapshot }: Member): Promise<void> {
    if (snapshot !== undefined) return noSnapshots();
    const path = this.#pathOf(volume);
    const remove = async () => {
      const stats = await fs.lstat(path).catch((error) => {
        throw errnoOf(error) === Errno.ENOENT ? notFound(this.ref, { volume }) : error;
      });
      if (stats.isFile()) return fs.unlink(path);
      const remedy = 'Name the file itself, or an LV or a zvol as lvm: or zfs:';
      throw new BlockgateError(Errno.ENOTSUP, `${path} is a link or a device, not a plain file`, remedy);
    };
    await this.#ask(`delete ${path}`, remove, CHANGE_PATIENCE);
  }

  readonly snapshots = noSnapshots;
  readonly changedRanges = noSnapshots;
  readonly createSnapshot = noSnapshots;
  readonly rollBack = noSnapshots;
}
