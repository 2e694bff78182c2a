/** Holes, discard and zeroing, by the means that a file or a block device really has. */
import { Errno, systemError } from '../../../native/errors.js';
import { offThreadOrErrno } from '../../../native/ffi.js';
import { BlockIoctl, Fallocate, libc, Seek } from '../../../native/libc.js';
import { type Range, ZeroFlag } from '../../device.js';
import { narrowRange } from '../../ranges.js';

export interface Space {
  /** `zero` and `trim` take whole units of this size. */
  readonly unitBytes: number;
  /** False if the range is unchanged and zeroes must be written. `flags` are `ZeroFlag` bits. */
  zero(range: Range, flags: number): Promise<boolean>;
  trim(range: Range): Promise<void>;
  dataRanges(range: Range): Promise<Range[]>;
}

const PUNCH = Fallocate.PUNCH_HOLE | Fallocate.KEEP_SIZE;
const ZERO_IN_PLACE = Fallocate.ZERO_RANGE | Fallocate.KEEP_SIZE;

function isSupported(result: number, action: string): boolean {
  if (result === -Errno.EOPNOTSUPP || result === -Errno.ENOSYS || result === -Errno.ENOTTY) return false;
  if (result < 0) throw systemError(-result, action);
  return true;
}

async function fallocate(fd: number, mode: number, { offset, length }: Range): Promise<boolean> {
  return isSupported(await offThreadOrErrno(libc.fallocate, fd, mode, offset, length), `zero at ${offset}`);
}

export class FileSpace implements Space {
  readonly unitBytes = 1;

  constructor(private readonly fd: number) {}

  async zero(range: Range, flags: number): Promise<boolean> {
    const mayPunch = (flags & ZeroFlag.KEEP_ALLOCATED) === 0;
    return (mayPunch && (await fallocate(this.fd, PUNCH, range))) || fallocate(this.fd, ZERO_IN_PLACE, range);
  }

  async trim(range: Range): Promise<void> {
    await fallocate(this.fd, PUNCH, range);
  }

  async dataRanges({ offset, length }: Range): Promise<Range[]> {
    const end = offset + length;
    const ranges: Range[] = [];
    for (let at = offset; at < end; ) {
      const dataAt = await this.#seek(at, Seek.DATA);
      // "No more data" is also the answer beyond the end of a file that was cut short, and that is no hole.
      if (dataAt >= end || (dataAt === -Errno.ENXIO && (await this.#seek(0, Seek.END)) >= end)) break;
      const holeAt = dataAt < 0 ? dataAt : await this.#seek(dataAt, Seek.HOLE);
      if (holeAt < 0) return [{ offset, length }];
      at = Math.min(Math.max(holeAt, dataAt + 1), end);
      ranges.push({ offset: dataAt, length: at - dataAt });
    }
    return ranges;
  }

  async #seek(offset: number, whence: number): Promise<number> {
    return Number(await offThreadOrErrno(libc.lseek, this.fd, offset, whence));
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
    private readonly fd: number,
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
    if (!(mayFree && hasWriteZeroes && (await fallocate(this.fd, PUNCH, range)))) await this.#zeroInPlace(range);
    return true;
  }

  async trim(range: Range): Promise<void> {
    await this.#discard(range);
  }

  async dataRanges(range: Range): Promise<Range[]> {
    return [range];
  }

  async #zeroInPlace(range: Range): Promise<void> {
    if (range.length > 0 && !(await fallocate(this.fd, ZERO_IN_PLACE, range))) {
      throw systemError(Errno.EIO, `zero at ${range.offset}`);
    }
  }

  async #discard({ offset, length }: Range): Promise<boolean> {
    const span = Buffer.alloc(16);
    span.writeBigUInt64LE(BigInt(offset), 0);
    span.writeBigUInt64LE(BigInt(length), 8);
    return isSupported(await offThreadOrErrno(libc.ioctl, this.fd, BlockIoctl.DISCARD, span), `discard at ${offset}`);
  }
}
