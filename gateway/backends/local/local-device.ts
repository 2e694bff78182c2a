import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, systemError } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import type { HeldFile } from '../../../native/held-file.js';
import { alignDown, KIB, PAGE_BYTES } from '../../../native/memory.js';
import { type Borrower, type Completion, MAX_DEVICE_BYTES, type Range, ZeroFlag } from '../../device.js';
import { BaseDevice } from '../../devices/base.js';
import type { OpenContext } from '../../devices/open-context.js';
import { readUnaligned, writeUnaligned } from '../../devices/unaligned.js';
import { completed, completeWith, writeZeroes } from '../../io/device-io.js';
import { lentFiles } from '../../io/lent-files.js';
import { reactor } from '../../io/reactor.js';
import { narrowRange } from '../../ranges.js';
import { DiskQueue } from './disk-queue.js';
import { Flusher } from './flusher.js';
import { LoopCalls } from './loop-calls.js';
import type { PageCache } from './page-cache.js';
import type { Space } from './space.js';
import { WriteGuard, type WriteGuardOptions } from './write-guard.js';

/** Below this, a copy that joins the batch of replies beats a system call of its own. */
const MIN_LENT_BYTES = 64 * KIB;
const CHANGES_AT_ONCE = 3;
const MAPS_AT_ONCE = 2;

export interface OpenedPath {
  file: HeldFile;
  sizeBytes: number;
  readOnly: boolean;
  isBlockDevice: boolean;
  /** The alignment that O_DIRECT demands; undefined when I/O goes through the kernel's cache. */
  directUnitBytes: number | undefined;
  /** Absent where a read on the loop might wait. */
  pageCache: PageCache | undefined;
  /** Unless it is read-only. */
  guarding: Omit<WriteGuardOptions, 'onDeleted'> | undefined;
  space: Space;
  /** What holds the writer's claim, if `file` does not. */
  sharedClaim?: HeldFile | undefined;
  /** Its contents end with it, so closing does not flush. */
  isScratch?: boolean | undefined;
}

/** What the next flush has to answer for. */
export interface FlushDuty {
  /** What every flush fails with, or 0. */
  errno: number;
  /** How far the file must reach. */
  unflushedEnd: number;
}

/**
 * A file or block device. It answers at once the reads that the kernel's cache can, and on a worker of its own also
 * writes and flushes that are quick. It queues all else.
 */
export class LocalDevice extends BaseDevice {
  sizeBytes: number;
  override readonly readOnly: boolean;
  readonly #opened: OpenedPath;
  readonly #context: OpenContext;
  readonly #queue: DiskQueue;
  readonly #mayBlock: () => boolean;
  readonly #loopCalls: LoopCalls;
  readonly #flusher: Flusher;
  readonly #guard: WriteGuard | undefined;
  /** Ahead of the file's own gate, so that a flood of one kind of call leaves room there for the others. */
  readonly #changes = new BlockingCalls('discards', { isOuter: true, limit: CHANGES_AT_ONCE });
  readonly #maps = new BlockingCalls('maps', { isOuter: true, limit: MAPS_AT_ONCE });
  readonly #ticket: number;
  /** Why all I/O fails: the device is lost, or closed. A lost one is closed while it still has users. */
  #failure: BlockgateError | undefined;

  constructor(opened: OpenedPath, context: OpenContext) {
    super();
    const { file, isBlockDevice, directUnitBytes, guarding } = opened;
    this.#opened = opened;
    this.#context = context;
    this.sizeBytes = opened.sizeBytes;
    this.readOnly = opened.readOnly;
    this.#queue = new DiskQueue(file, { isBlockDevice, isDirect: directUnitBytes !== undefined });
    this.#mayBlock = context.mayBlock ?? (() => false);
    this.#loopCalls = new LoopCalls(
      file.fd,
      () => this.#mayBlock() && this.#failure === undefined && !this.#queue.isStalled,
    );
    this.#flusher = new Flusher(file.name, (done) => this.#sync(done));
    this.#guard = guarding && new WriteGuard(file, { ...guarding, onDeleted: (error) => this.#lose(error) });
    this.#ticket = lentFiles.add({
      fd: file.fd,
      isCached: (offset, length) => this.#pageCache?.has(offset, length) === true,
      read: (offset, length, address) => completed('read', (done) => this.read(offset, length, address, done)),
    });
  }

  /** Even a hit can start the kernel's readahead, which would wait for room at a stalled disk. */
  get #pageCache(): PageCache | undefined {
    return this.#failure !== undefined || this.#queue.isStalled ? undefined : this.#opened.pageCache;
  }

  #lose(error: BlockgateError): void {
    if (this.#failure !== undefined) return;
    this.#failure = error;
    this.#context.onLost?.(error);
  }

  #throwIfFailed(): void {
    if (this.#failure !== undefined) throw this.#failure;
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    this.#loopCalls.noteRequest();
    if (this.#pageCache?.read(offset, length, address, this.#mayBlock())) done.complete(0);
    else this.#transfer(false, offset, length, address, done);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    const guard = this.#guard;
    this.#loopCalls.noteRequest();
    if (guard === undefined || this.#failure !== undefined || guard.admitsAtOnce(offset + length)) {
      this.#write(offset, length, address, done);
      return;
    }
    reactor.yieldToNode();
    guard.admit(offset + length).then(
      () => this.#write(offset, length, address, done),
      (error) => done.complete(errnoOf(error)),
    );
  }

  /** RWF_NOWAIT would be no way onto a shared loop: on a frozen filesystem even such a write waits. */
  #write(offset: number, length: number, address: Address, done: Completion): void {
    const isBuffered = this.#opened.directUnitBytes === undefined;
    if (isBuffered && this.#loopCalls.write(offset, length, address)) done.complete(0);
    else this.#transfer(true, offset, length, address, done);
  }

  #transfer(isWrite: boolean, offset: number, length: number, address: Address, done: Completion): void {
    const unit = this.#opened.directUnitBytes ?? 1;
    if (this.#failure !== undefined) {
      done.complete(this.#failure.errno);
    } else if (
      unit === 1 ||
      (offset % unit === 0 && length % unit === 0 && address % Math.min(unit, PAGE_BYTES) === 0)
    ) {
      this.#queue.transfer(isWrite, offset, length, address, done);
    } else {
      completeWith((isWrite ? writeUnaligned : readUnaligned)(this, unit, { offset, length }, address), done);
    }
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    if (length < MIN_LENT_BYTES || !borrower.takesFiles) return false;
    const pageCache = this.#pageCache;
    if (!pageCache?.readsFreely || !pageCache.has(offset, length)) return false;
    this.#loopCalls.noteRequest();
    borrower.takeFile(this.#ticket, offset, length);
    borrower.complete(0);
    return true;
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    completeWith(this.#zero({ offset, length }, flags), done);
  }

  async #zero(range: Range, flags: number): Promise<void> {
    const { space } = this.#opened;
    const end = range.offset + range.length;
    const middle = narrowRange(range, space.unitBytes);
    this.#throwIfFailed();
    if (this.#guard?.admitsAtOnce(end) === false) await this.#guard.admit(end);
    if (middle.length > 0 && (await this.#changes.run(() => space.zero(middle, flags)))) {
      const middleEnd = middle.offset + middle.length;
      await writeZeroes(this, range.offset, middle.offset - range.offset);
      await writeZeroes(this, middleEnd, end - middleEnd);
    } else if (flags & ZeroFlag.FAST_ONLY) {
      throw systemError(Errno.ENOTSUP, 'zero faster than by writing');
    } else {
      await writeZeroes(this, range.offset, range.length);
    }
  }

  override trim(offset: number, length: number, done: Completion): void {
    const { space } = this.#opened;
    const middle = narrowRange({ offset, length }, space.unitBytes);
    if (middle.length === 0 || this.#failure !== undefined) done.complete(this.#failure?.errno ?? 0);
    else
      completeWith(
        this.#changes.run(() => space.trim(middle)),
        done,
      );
  }

  override flush(done: Completion): void {
    if (this.readOnly || this.#failure !== undefined) done.complete(this.#failure?.errno ?? 0);
    else this.#flusher.flush(this.#guard?.checkedFlush(done) ?? done);
  }

  #sync(done: Completion): void {
    const errno = this.#loopCalls.sync(this.#queue.isIdle);
    if (errno === undefined) this.#queue.sync(done);
    else done.complete(errno);
  }

  #flushUnchecked(): Promise<void> {
    return completed(`flush ${this.#opened.file.name}`, (done) => this.#flusher.flush(done));
  }

  /** Whoever gets a copy of this descriptor has the writer's claim too. */
  get claimFd(): number {
    return (this.#opened.sharedClaim ?? this.#opened.file).fd;
  }

  /** The kernel tells a later opener nothing of a failure that somebody has heard of. This finds out about those. */
  async updateFlushDuty(): Promise<void> {
    await this.#flushUnchecked().catch(() => {});
  }

  get flushDuty(): FlushDuty {
    return { errno: this.#flusher.lastingErrno, unflushedEnd: this.#guard?.unflushedEnd ?? 0 };
  }

  takeOnFlushDuty({ errno, unflushedEnd }: FlushDuty): void {
    this.#flusher.lastingErrno ||= errno;
    if (this.#guard !== undefined) this.#guard.unflushedEnd = unflushedEnd;
  }

  override async dataRanges(offset: number, length: number, maxRanges = Infinity): Promise<Range[]> {
    this.#throwIfFailed();
    return this.#maps.run(() => this.#opened.space.dataRanges({ offset, length }, maxRanges));
  }

  override refresh(): Promise<void> {
    return this.#opened.file.calls.share('refresh', () => this.#refresh());
  }

  async #refresh(): Promise<void> {
    const { file, isBlockDevice, directUnitBytes, pageCache } = this.#opened;
    this.#throwIfFailed();
    if (!isBlockDevice) await this.#guard?.confirm(0);
    const end = await file.sizeBytes();
    if (isBlockDevice && end === 0 && this.sizeBytes > 0) {
      this.#lose(new BlockgateError(Errno.EIO, `${file.name} was detached while in use`, 'Attach it, and reconnect'));
    }
    this.#throwIfFailed();
    this.sizeBytes = alignDown(Math.min(end, MAX_DEVICE_BYTES), directUnitBytes ?? 1);
    await pageCache?.cover(this.sizeBytes);
  }

  override async close(): Promise<void> {
    const { file, pageCache, sharedClaim, isScratch } = this.#opened;
    this.#failure ??= new BlockgateError(Errno.EIO, `${file.name} is no longer open`, 'Connect again');
    lentFiles.remove(this.#ticket);
    pageCache?.close();
    try {
      await this.#queue.close();
      if (this.readOnly || isScratch) return;
      await this.#flushUnchecked();
      // That a file was deleted matters only if there are writes to lose.
      if (this.#guard?.unflushedEnd) await this.#guard.confirm(this.#guard.unflushedEnd);
    } finally {
      await file.close();
      await sharedClaim?.close();
    }
  }
}
