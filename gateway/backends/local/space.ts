/** Holes, discard and zeroing, by the means that a file or a block device really has. */
import { release } from 'node:os';
import { Errno, systemError } from '../../../native/errors.js';
import type { HeldFile } from '../../../native/held-file.js';
import { BlockIoctl, Fallocate, libc, Seek } from '../../../native/libc.js';
import { alignUp, PAGE_BYTES } from '../../../native/memory.js';
import { type Range, ZeroFlag } from '../../device.js';
import { narrowRange } from '../../ranges.js';

export interface Space {
  /** `zero` and `trim` take whole units of this size. */
  readonly unitBytes: number;
  /** False if the range is unchanged and zeroes must be written. `flags` are `ZeroFlag` bits. */
  zero(range: Range, flags: number): Promise<boolean>;
  trim(range: Range): Promise<void>;
  dataRanges(range: Range, maxRanges: number): Promise<Range[]>;
}

const PUNCH = Fallocate.PUNCH_HOLE | Fallocate.KEEP_SIZE;
const ZERO_IN_PLACE = Fallocate.ZERO_RANGE | Fallocate.KEEP_SIZE;

function isSupported(result: number, action: string): boolean {
  if (result === -Errno.EOPNOTSUPP || result === -Errno.ENOSYS || result === -Errno.ENOTTY) return false;
  if (result < 0) throw systemError(-result, action);
  return true;
}

const [KERNEL_MAJOR = 0, KERNEL_MINOR = 0] = release()
  .split('.', 2)
  .map((part) => Number.parseInt(part, 10));
/**
 * Before Linux 5.16, nothing stops a read or the kernel's readahead from caching old data between the moment that a
 * range is dropped from the cache and the moment that it is changed on the disk. A second call drops such pages, and
 * whatever races with that one reads the new contents.
 */
const MAY_CACHE_OLD_DATA = KERNEL_MAJOR < 5 || (KERNEL_MAJOR === 5 && KERNEL_MINOR < 16);

async function fallocate(file: HeldFile, mode: number, { offset, length }: Range, repeatMode = mode): Promise<boolean> {
  const call = async (how: number) =>
    isSupported(await file.syscall(libc.fallocate, how, offset, length), `zero at ${offset}`);
  const isDone = await call(mode);
  if (isDone && MAY_CACHE_OLD_DATA) await call(repeatMode);
  return isDone;
}

export class FileSpace implements Space {
  readonly unitBytes = 1;

  constructor(
    private readonly file: HeldFile,
    private readonly knowsHoles: boolean,
  ) {}

  async zero(range: Range, flags: number): Promise<boolean> {
    const mayPunch = (flags & ZeroFlag.KEEP_ALLOCATED) === 0;
    return (mayPunch && (await fallocate(this.file, PUNCH, range))) || fallocate(this.file, ZERO_IN_PLACE, range);
  }

  async trim(range: Range): Promise<void> {
    await fallocate(this.file, PUNCH, range);
  }

  async dataRanges({ offset, length }: Range, maxRanges: number): Promise<Range[]> {
    if (!this.knowsHoles) return [{ offset, length }];
    const end = offset + length;
    const ranges: Range[] = [];
    for (let at = offset; at < end; ) {
      const dataAt = await this.#seek(at, Seek.DATA);
      // "No more data" is also the answer beyond the end of a file that was cut short, and that is no hole.
      if (dataAt >= end || (dataAt === -Errno.ENXIO && (await this.#seek(0, Seek.END)) >= end)) break;
      if (dataAt < at) return [{ offset, length }];
      const holeAt = ranges.length < maxRanges ? await this.#seek(dataAt, Seek.HOLE) : end;
      if (holeAt < 0) return [{ offset, length }];
      // Data that was punched between the two calls still counts, up to a boundary that clients can work with.
      at = Math.min(holeAt > dataAt ? holeAt : alignUp(dataAt + 1, PAGE_BYTES), end);
      ranges.push({ offset: dataAt, length: at - dataAt });
    }
    return ranges;
  }

  async #seek(offset: number, whence: number): Promise<number> {
    return Number(await this.file.syscall(libc.lseek, offset, whence));
  }
}

export interface BlockDeviceTraits {
  unitBytes: number;
  /** Whether the device zeroes without being sent the zeroes. */
  hasWriteZeroes: boolean;
  /** Discarded units of this size are known to read as zeroes. */
  zeroingDiscardBytes: number | undefined;
}

export class BlockDeviceSpace implements Space {
  readonly unitBytes: number;

  constructor(
    private readonly file: HeldFile,
    private readonly traits: BlockDeviceTraits,
  ) {
    this.unitBytes = traits.unitBytes;
  }

  /**
   * The kernel drops cached pages, dirty ones too, before it finds out that the device cannot do what was
   * asked. So once a call was made, this goes on until the range is zero, even if that is not fast.
   */
  async zero(range: Range, flags: number): Promise<boolean> {
    const { hasWriteZeroes, zeroingDiscardBytes } = this.traits;
    const mayFree = (flags & ZeroFlag.KEEP_ALLOCATED) === 0;
    const freeable = mayFree && zeroingDiscardBytes !== undefined ? narrowRange(range, zeroingDiscardBytes) : undefined;
    if (freeable !== undefined && freeable.length > 0) {
      if (!(await this.#discard(freeable))) await this.#zeroInPlace(freeable);
      const freedEnd = freeable.offset + freeable.length;
      await this.#zeroInPlace({ offset: range.offset, length: freeable.offset - range.offset });
      await this.#zeroInPlace({ offset: freedEnd, length: range.offset + range.length - freedEnd });
      return true;
    }
    if (!hasWriteZeroes && (flags & ZeroFlag.FAST_ONLY) !== 0) return false;
    if (!(mayFree && hasWriteZeroes && (await fallocate(this.file, PUNCH, range)))) await this.#zeroInPlace(range);
    return true;
  }

  async trim(range: Range): Promise<void> {
    await this.#discard(range);
  }

  async dataRanges(range: Range): Promise<Range[]> {
    return [range];
  }

  async #zeroInPlace(range: Range): Promise<void> {
    // A device that must be sent its zeroes refuses to punch, but only after the cache was dropped.
    const repeatMode = this.traits.hasWriteZeroes ? ZERO_IN_PLACE : PUNCH;
    if (range.length > 0 && !(await fallocate(this.file, ZERO_IN_PLACE, range, repeatMode))) {
      throw systemError(Errno.EIO, `zero at ${range.offset}`);
    }
  }

  async #discard({ offset, length }: Range): Promise<boolean> {
    const span = Buffer.alloc(16);
    span.writeBigUInt64LE(BigInt(offset), 0);
    span.writeBigUInt64LE(BigInt(length), 8);
    const call = async () =>
      isSupported(await this.file.syscall(libc.ioctl, BlockIoctl.DISCARD, span), `discard at ${offset}`);
    return (await call()) && (!MAY_CACHE_OLD_DATA || call());
  }
}
