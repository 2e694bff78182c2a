/**
 * Journals are files on a tmpfs: they outlive a process, and yet writing to one never waits for a disk. Whoever uses
 * one keeps it locked, so one that is not locked has been left behind.
 */
import { createHash, randomUUID } from 'node:crypto';
import { constants, fstatSync, ftruncateSync, futimesSync } from 'node:fs';
import { lstat, mkdir, open, readdir, rm, statfs } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type JournalMemory, MAX_JOURNAL_BYTES } from '../../../cache/journal.js';
import { readJournal } from '../../../cache/journal-format.js';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { loadCrc32c } from '../../../native/crc32c.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import { type Address, orErrno } from '../../../native/ffi.js';
import { isLockedByAnother, tryLockByte } from '../../../native/file-lock.js';
import { HeldFile } from '../../../native/held-file.js';
import { declareResource } from '../../../native/leftovers.js';
import { checked, Fallocate, libc } from '../../../native/libc.js';
import { MAP_SHARED, PAGE_BYTES, Protection, populate } from '../../../native/memory.js';
import { Cleanup } from '../../cleanup.js';
import { log } from '../../log.js';
import type { LeftJournal } from './heir.js';
import { defaultStateDirectory } from './owner-record.js';

const TMPFS_MAGIC = 0x01021994;
const HOUR_MS = 3_600_000;
/** How long a journal waits for a gateway to come back for it. */
const KEEP_MS = 7 * 24 * HOUR_MS;
/** A dying process may hold its journal for a moment longer, and so may a rival heir that is about to have the lock. */
const CLAIM_PATIENCE_MS = 1000;
const CLAIM_POLL_MS = 50;
const LOOK_AFTER_MS = 1000;
export const JOURNAL_REMEDY = 'Point BLOCKGATE_JOURNAL_DIR at a writable tmpfs with room';

export const journalRoot = () => resolve(process.env.BLOCKGATE_JOURNAL_DIR || '/dev/shm');
const journalFolder = () => join(journalRoot(), `blockgate-${process.geteuid?.()}`);

function inFolder<Result>(action: string, task: () => Promise<Result>): Promise<Result> {
  return BlockingCalls.of(journalRoot())
    .promptly(action, task)
    .catch((error) => Promise.reject(error instanceof BlockgateError ? error : systemError(errnoOf(error), action)));
}

/** Anybody may make folders in /dev/shm, and a journal is written into an image. */
async function checkIsPrivate(folder: string): Promise<void> {
  const status = await lstat(folder);
  if (status.isDirectory() && status.uid === process.geteuid?.() && (status.mode & 0o077) === 0) return;
  throw new BlockgateError(Errno.EPERM, `${folder} is not a folder of this user's alone`);
}

/** Resolves to how many bytes are free there. Rejects unless it is a tmpfs. */
export async function examineJournalRoot(): Promise<number> {
  const root = journalRoot();
  const { type, bavail, bsize } = await inFolder(`examine ${root}`, () => statfs(root));
  if (type !== TMPFS_MAGIC) throw new BlockgateError(Errno.ENOTSUP, `${root} is not a tmpfs`);
  return bavail * bsize;
}

function mapFile(file: HeldFile, length: number, protection: number, cleanup: Cleanup): Address {
  const address = checked(libc.mmap(0, length, protection, MAP_SHARED, file.fd, 0), `map ${file.name}`);
  const undeclare = declareResource({ kind: 'file-mapping', address, length });
  cleanup.add(() => {
    undeclare();
    return file.calls.native(libc.munmap, address, length);
  });
  return address;
}

/** The journal that this thread writes. */
export class JournalFile implements JournalMemory {
  readonly address: Address;
  isRemoved = false;
  #sizeBytes = 0;
  #hasWarned = false;
  readonly #timer: NodeJS.Timeout;

  constructor(
    readonly id: string,
    private readonly file: HeldFile,
    private readonly label: string,
    private readonly cleanup: Cleanup,
  ) {
    tryLockByte(file.fd, 0n, 'exclusive');
    this.address = mapFile(file, MAX_JOURNAL_BYTES, Protection.READ_WRITE, cleanup);
    const errno = this.#allocate(PAGE_BYTES);
    if (errno !== 0) throw systemError(errno, `write to ${journalFolder()}`);
    this.#timer = setInterval(() => this.#lookAfter(), LOOK_AFTER_MS).unref();
  }

  #lookAfter(): void {
    const { fd, name } = this.file;
    // Stores through a mapping leave the file's time alone, and its age must count from its owner's end.
    futimesSync(fd, new Date(), new Date());
    if (this.isRemoved || fstatSync(fd).nlink > 0) return;
    this.isRemoved = true;
    log.warn(`the journal of ${this.label}, ${name}, was removed. Writes wait for Ceph until the gateway is replaced`);
  }

  /** A store to a page that the tmpfs has no room for would be a SIGBUS, so pages are had before they are used. */
  #allocate(sizeBytes: number): number {
    const addedBytes = sizeBytes - this.#sizeBytes;
    const result = orErrno(libc.fallocate(this.file.fd, Fallocate.ALLOCATE, this.#sizeBytes, addedBytes));
    if (result < 0) return -result;
    populate(this.address + this.#sizeBytes, addedBytes);
    this.#sizeBytes = sizeBytes;
    return 0;
  }

  grow(sizeBytes: number): boolean {
    const errno = this.#allocate(sizeBytes);
    if (errno !== 0 && errno !== Errno.EINTR && !this.#hasWarned) {
      this.#hasWarned = true;
      const action = `let the journal of ${this.label} grow in ${journalRoot()}`;
      log.warn(systemError(errno, action, `Writes that do not fit wait for Ceph. ${JOURNAL_REMEDY}`).message);
    }
    return errno === 0;
  }

  shrink(sizeBytes: number): void {
    ftruncateSync(this.file.fd, sizeBytes);
    this.#sizeBytes = sizeBytes;
  }

  async close(mayBeNeeded: boolean): Promise<void> {
    clearInterval(this.#timer);
    if (!mayBeNeeded) await remove(this.file.name);
    await this.cleanup.run();
  }
}

/** One that stays is swept up later. */
const remove = (path: string) => inFolder(`remove ${path}`, () => rm(path, { force: true })).catch(() => {});

/** Whether the journal exists, and has been without a user for that long. */
async function isLeft(path: string, minAgeMs = 0): Promise<boolean> {
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK).catch((error) =>
    errnoOf(error) === Errno.ENOENT ? undefined : Promise.reject(error),
  );
  if (file === undefined) return false;
  try {
    const isOld = minAgeMs === 0 || Date.now() - (await file.stat()).mtimeMs > minAgeMs;
    return isOld && !isLockedByAnother(file.fd);
  } finally {
    await file.close();
  }
}

async function removeIfLeft(path: string, minAgeMs: number): Promise<void> {
  if (await isLeft(path, minAgeMs)) await rm(path);
}

let sweptAllAtMs = -Infinity;

/** The journals of one image on this host. As for locks, gateways are on one host if they share their state folder. */
export class JournalFiles {
  readonly #prefix: string;

  /** `image` names the image by its ids. */
  constructor(
    image: string,
    private readonly label: string,
  ) {
    const owner = `${resolve(defaultStateDirectory())} ${image}`;
    this.#prefix = `${createHash('sha256').update(owner).digest('hex').slice(0, 32)}-`;
  }

  #pathOf(id: string): string {
    return join(journalFolder(), this.#prefix + id);
  }

  async create(): Promise<JournalFile> {
    const folder = journalFolder();
    await examineJournalRoot();
    await inFolder(`make ${folder}`, () =>
      mkdir(folder, { recursive: true, mode: 0o700 }).then(() => checkIsPrivate(folder)),
    );
    const id = randomUUID();
    const path = this.#pathOf(id);
    const file = await HeldFile.open(path, constants.O_RDWR | constants.O_CREAT | constants.O_EXCL);
    const cleanup = new Cleanup();
    cleanup.add(() => file.close());
    try {
      return new JournalFile(id, file, this.label, cleanup);
    } catch (error) {
      await remove(path);
      await cleanup.run();
      throw error;
    }
  }

  /** Whether the journal is on this host, and its gateway is gone. */
  isLeft(id: string): Promise<boolean> {
    const path = this.#pathOf(id);
    return inFolder(`examine ${path}`, () => isLeft(path));
  }

  claim(id: string): Promise<LeftJournal> {
    const path = this.#pathOf(id);
    return Cleanup.onFailure(async (cleanup) => {
      const file = await inFolder(`open ${path}`, () => checkIsPrivate(journalFolder()))
        .then(() => HeldFile.open(path, constants.O_RDWR))
        .catch((error) => {
          if (errnoOf(error) !== Errno.ENOENT) throw error;
          throw new BlockgateError(
            Errno.ENOENT,
            `its journal is not in ${journalRoot()}, as on another host or after a reboot`,
          );
        });
      cleanup.add(() => file.close());
      for (let waitedMs = 0; !tryLockByte(file.fd, 0n, 'exclusive'); waitedMs += CLAIM_POLL_MS) {
        if (waitedMs >= CLAIM_PATIENCE_MS) throw new BlockgateError(Errno.EBUSY, 'that gateway still runs');
        await sleep(CLAIM_POLL_MS);
      }
      const read = async () => {
        const sizeBytes = Math.min(fstatSync(file.fd).size, MAX_JOURNAL_BYTES);
        const address = mapFile(file, MAX_JOURNAL_BYTES, Protection.READ, cleanup);
        return readJournal({ address, sizeBytes }, id, loadCrc32c());
      };
      return { read, release: () => cleanup.run() };
    });
  }

  /** Call once the image's mark names no journal. Removes those left of this image, and long-forgotten ones of any. */
  async sweep(): Promise<void> {
    const folder = journalFolder();
    const sweepsAll = performance.now() - sweptAllAtMs > HOUR_MS;
    if (sweepsAll) sweptAllAtMs = performance.now();
    await inFolder(`tidy ${folder}`, async () => {
      await checkIsPrivate(folder);
      for (const name of await readdir(folder)) {
        const isOwn = name.startsWith(this.#prefix);
        if (isOwn || sweepsAll) await removeIfLeft(join(folder, name), isOwn ? 0 : KEEP_MS).catch(() => {});
      }
    }).catch(() => {});
  }
}
