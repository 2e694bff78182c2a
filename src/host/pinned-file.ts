/** A file or device node whose name was resolved once. */
import { type BigIntStats, constants } from 'node:fs';
import { type FileHandle, open, stat, truncate } from 'node:fs/promises';
import type { Patience } from '../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf } from '../../native/errors.js';
import { onPath } from './paths.js';

/** MAJOR:MINOR. */
export function deviceNumberText(number: bigint): string {
  const major = ((number >> 8n) & 0xfffn) | ((number >> 32n) & ~0xfffn);
  return `${major}:${(number & 0xffn) | ((number >> 12n) & 0xffffff00n)}`;
}

export class PinnedFile {
  private constructor(
    readonly path: string,
    readonly stats: BigIntStats,
    private readonly file: FileHandle,
  ) {}

  /** While a block device is held, its volume cannot be removed, nor its number given to another. */
  static open(path: string): Promise<PinnedFile> {
    return PinnedFile.#hold(path, 'open', () => open(path, constants.O_RDONLY | constants.O_NONBLOCK));
  }

  static create(path: string, mode: number | undefined): Promise<PinnedFile> {
    return PinnedFile.#hold(path, 'create', () => open(path, 'wx', mode));
  }

  static #hold(path: string, verb: string, openFile: () => Promise<FileHandle>): Promise<PinnedFile> {
    const hold = async () => {
      const file = await openFile();
      try {
        return new PinnedFile(path, await file.stat({ bigint: true }), file);
      } catch (error) {
        await file.close();
        throw error;
      }
    };
    return onPath(path, `${verb} ${path}`, hold, { discard: (late) => late.close() });
  }

  get fd(): number {
    return this.file.fd;
  }

  /** A path that leads to this very file for as long as it is held. */
  get route(): string {
    return `/proc/self/fd/${this.fd}`;
  }

  /** Rejects unless `path` names this file now. */
  async confirmName(path = this.path): Promise<void> {
    const named = await onPath(path, `examine ${path}`, () => stat(path, { bigint: true })).catch((error) =>
      errnoOf(error) === Errno.ENOENT ? undefined : Promise.reject(error),
    );
    // Some filesystems number a file anew when it is renamed.
    const own = await onPath(path, `examine ${path}`, () => this.file.stat({ bigint: true }));
    if (named?.dev === own.dev && named.ino === own.ino) return;
    throw new BlockgateError(Errno.ESTALE, `${path} was renamed, removed or replaced while it was in use`);
  }

  resize(sizeBytes: number, patience?: Patience<void>): Promise<void> {
    const action = `make ${this.path} a file of ${sizeBytes} bytes`;
    return onPath(this.path, action, () => truncate(this.route, sizeBytes), patience);
  }

  close(): Promise<void> {
    return onPath(this.path, `close ${this.path}`, () => this.file.close());
  }
}
