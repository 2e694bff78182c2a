import { describeErrno, Errno, systemError } from '../../../native/errors.js';
import { type Address, offThreadOrErrno, orErrno } from '../../../native/ffi.js';
import { IoVector } from '../../../native/io-vector.js';
import { libc, RWF_NOWAIT, Seek } from '../../../native/libc.js';
import { alignDown, KIB, PAGE_BYTES } from '../../../native/memory.js';
import { type Borrower, type Completion, MAX_DEVICE_BYTES, type Range, ZeroFlag } from '../../device.js';
import { completeWith, flushDevice, writeZeroes } from '../../device-io.js';
import { log } from '../../log.js';
import { narrowRange } from '../../ranges.js';
import { BaseDevice } from '../base.js';
import { DiskQueue } from './disk-queue.js';
import { Flusher } from './flusher.js';
import { PageCacheProbe } from './page-cache-probe.js';
import type { Space } from './space.js';
import { readUnaligned, writeUnaligned } from './unaligned.js';

/** Below this, a copy that joins the batch of replies beats a system call of its own. */
const MIN_LENT_BYTES = 64 * KIB;

export interface OpenedPath {
  path: string;
  fd: number;
  sizeBytes: number;
  readOnly: boolean;
  /** The alignment that O_DIRECT demands; undefined when I/O goes through the kernel's cache. */
  directUnitBytes: number | undefined;
  /** Whether `mincore` tells this process the truth about the file. */
  canProbeCache: boolean;
  space: Space;
  close(): void;
}

const vector = new IoVector();

/** A file or block device. It answers at once what the kernel's cache can, and queues the rest. */
export class LocalDevice extends BaseDevice {
  sizeBytes: number;
  override readonly readOnly: boolean;
  readonly #opened: OpenedPath;
  readonly #queue: DiskQueue;
  readonly #flusher: Flusher;
  readonly #probe: PageCacheProbe | undefined;
  /** For reads, and for writes. */
  readonly #knowsNoWait = [true, true];

  constructor(opened: OpenedPath) {
    super();
    const { path, fd, sizeBytes, directUnitBytes } = opened;
    this.#opened = opened;
    this.sizeBytes = sizeBytes;
    this.readOnly = opened.readOnly;
    this.#queue = new DiskQueue(fd);
    this.#flusher = new Flusher(fd, (errno) =>
      log.error(`${path} lost writes: ${describeErrno(errno)}. Every flush fails until it is opened again`),
    );
    if (directUnitBytes === undefined && opened.canProbeCache) this.#probe = PageCacheProbe.create(fd, sizeBytes);
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    this.#transfer(false, offset, length, address, done);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.#transfer(true, offset, length, address, done);
  }

  #transfer(isWrite: boolean, offset: number, length: number, address: Address, done: Completion): void {
    const unit = this.#opened.directUnitBytes;
    if (unit === undefined) {
      if (this.#transferAtOnce(isWrite, offset, length, address)) done.complete(0);
      else this.#queue.transfer(isWrite, offset, length, address, done);
    } else if (offset % unit === 0 && length % unit === 0 && address % Math.min(unit, PAGE_BYTES) === 0) {
      this.#queue.transfer(isWrite, offset, length, address, done);
    } else {
      completeWith((isWrite ? writeUnaligned : readUnaligned)(this, unit, { offset, length }, address), done);
    }
  }

  /** False if the kernel would have had to wait. A filesystem that cannot tell, as ext4 for writes, is not asked again. */
  #transferAtOnce(isWrite: boolean, offset: number, length: number, address: Address): boolean {
    const direction = Number(isWrite);
    if (!this.#knowsNoWait[direction]) return false;
    const call = isWrite ? libc.pwritev2 : libc.preadv2;
    const result = orErrno(call(this.#opened.fd, vector.clear().push(address, length).address, 1, offset, RWF_NOWAIT));
    if (result === -Errno.EOPNOTSUPP || result === -Errno.EINVAL) this.#knowsNoWait[direction] = false;
    return result === length;
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    if (length < MIN_LENT_BYTES || !borrower.takesFiles || !this.#probe?.isCached(offset, length)) return false;
    borrower.takeFile(this.#opened.fd, offset, length);
    borrower.complete(0);
    return true;
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    completeWith(this.#zero({ offset, length }, flags), done);
  }

  async #zero(range: Range, flags: number): Promise<void> {
    const { space } = this.#opened;
    const middle = narrowRange(range, space.unitBytes);
    if (middle.length > 0 && (await space.zero(middle, flags))) {
      const middleEnd = middle.offset + middle.length;
      await writeZeroes(this, range.offset, middle.offset - range.offset);
      await writeZeroes(this, middleEnd, range.offset + range.length - middleEnd);
    } else if (flags & ZeroFlag.FAST_ONLY) {
      throw systemError(Errno.ENOTSUP, 'zero faster than by writing');
    } else {
      await writeZeroes(this, range.offset, range.length);
    }
  }

  override trim(offset: number, length: number, done: Completion): void {
    const { space } = this.#opened;
    const middle = narrowRange({ offset, length }, space.unitBytes);
    if (middle.length === 0) done.complete(0);
    else completeWith(space.trim(middle), done);
  }

  override flush(done: Completion): void {
    if (this.readOnly) done.complete(0);
    else this.#flusher.flush(done);
  }

  override dataRanges(offset: number, length: number): Promise<Range[]> {
    return this.#opened.space.dataRanges({ offset, length });
  }

  override async refresh(): Promise<void> {
    const { fd, path, directUnitBytes } = this.#opened;
    const end = Number(await offThreadOrErrno(libc.lseek, fd, 0, Seek.END));
    if (end < 0) throw systemError(-end, `find the size of ${path}`);
    this.sizeBytes = alignDown(Math.min(end, MAX_DEVICE_BYTES), directUnitBytes ?? 1);
  }

  override async close(): Promise<void> {
    try {
      await flushDevice(this);
    } finally {
      this.#probe?.close();
      this.#queue.close();
      this.#opened.close();
    }
  }
}
