import { BlockgateError, Errno, errnoOf } from '../../../native/errors.js';
import type { FileExtent, HeldFile } from '../../../native/held-file.js';
import type { Completion } from '../../device.js';
import { completeWith } from '../../io/device-io.js';
import { type Deferred, reactor } from '../../io/reactor.js';
import { log } from '../../log.js';
import type { FilesystemTraits } from './filesystems.js';

/** A turn takes longer only if a call has blocked, or the process was suspended. */
const MAX_LOOK_AGE_MS = 1;

export interface WriteGuardOptions {
  isBlockDevice: boolean;
  cachedExtent: FilesystemTraits['cachedExtent'];
  /** False for a file that is meant to have no name. */
  needsName: boolean;
  onDeleted(error: BlockgateError): void;
}

/**
 * The kernel takes writes to a file that was deleted, and one beyond the end of a file that was cut short grows it
 * again, with zeroes where its data was. A block device that shrinks drops unflushed writes without a word.
 * This looks before writes and after each flush.
 */
export class WriteGuard implements Deferred {
  readonly #file: HeldFile;
  readonly #options: WriteGuardOptions;
  /** Where the furthest write ends that came after the last flush began. */
  unflushedEnd = 0;
  #hasReportedCut = false;
  #lookedAtMs = -Infinity;
  #seenSizeBytes = -1;

  constructor(file: HeldFile, options: WriteGuardOptions) {
    this.#file = file;
    this.#options = options;
  }

  /** Whether a write that ends at `end` is known, without waiting, to be in order. If not, ask `admit`. */
  admitsAtOnce(end: number): boolean {
    if (this.#options.cachedExtent === undefined || this.#sizeInThisTurn() < end) return false;
    this.unflushedEnd = Math.max(this.unflushedEnd, end);
    return true;
  }

  /** A look costs a third as much as a small write, so those that arrive together share one. */
  #sizeInThisTurn(): number {
    if (reactor.nowMs - this.#lookedAtMs > MAX_LOOK_AGE_MS) {
      this.#lookedAtMs = reactor.nowMs;
      this.#seenSizeBytes = this.#cachedSize();
      reactor.defer(this);
    }
    return this.#seenSizeBytes;
  }

  runDeferred(): void {
    this.#lookedAtMs = -Infinity;
  }

  /** Below zero if it is unknown, or the file is deleted. */
  #cachedSize(): number {
    const extent = this.#options.isBlockDevice ? this.#file.deviceExtent() : this.#file.cachedExtent();
    return extent === undefined || this.#isDeleted(extent) ? -1 : extent.sizeBytes;
  }

  async admit(end: number): Promise<void> {
    await this.confirm(end);
    this.unflushedEnd = Math.max(this.unflushedEnd, end);
  }

  /** For a flush that begins now. It fails unless what it covered is still part of a file with a name. */
  checkedFlush(done: Completion): Completion {
    const coveredEnd = this.unflushedEnd;
    this.unflushedEnd = 0;
    const complete = (errno: number) => {
      if (errno !== 0 || (this.#options.cachedExtent === 'current' && this.#cachedSize() >= coveredEnd))
        done.complete(errno);
      else completeWith(this.confirm(coveredEnd), done);
    };
    return { complete };
  }

  /** Rejects unless the file still has a name, and reaches `end`. */
  async confirm(end: number): Promise<void> {
    const { name, calls } = this.#file;
    const extent = await calls.share('extent', () => this.#readExtent());
    if (this.#isDeleted(extent)) {
      const cause = `${name} was deleted or replaced while it was open for writing`;
      const error = new BlockgateError(Errno.EIO, cause, 'Clients must reconnect, to the file that now has its name');
      this.#options.onDeleted(error);
      throw error;
    }
    if (extent.sizeBytes >= end) return;
    const cause = `${name} was cut to ${extent.sizeBytes} bytes while it was open for writing`;
    if (!this.#hasReportedCut) log.error(`${cause}. Requests beyond that fail`);
    this.#hasReportedCut = true;
    throw new BlockgateError(Errno.EIO, cause);
  }

  /** NFS answers ESTALE for a file that another host has deleted. */
  async #readExtent(): Promise<FileExtent> {
    if (this.#options.isBlockDevice) return { sizeBytes: await this.#file.sizeBytes(), linkCount: 1 };
    const deleted = { sizeBytes: 0, linkCount: 0 };
    return this.#file.status().catch((error) => (errnoOf(error) === Errno.ESTALE ? deleted : Promise.reject(error)));
  }

  #isDeleted({ linkCount }: FileExtent): boolean {
    return linkCount === 0 && this.#options.needsName;
  }
}
