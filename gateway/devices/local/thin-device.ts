import { readFile } from 'node:fs/promises';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { type Address, offThreadOrErrno } from '../../../native/ffi.js';
import { libc } from '../../../native/libc.js';
import { alignDown, alignUp, PAGE_BYTES } from '../../../native/memory.js';
import { mapperTarget } from '../../../native/volume-ioctls.js';
import { type BlockDevice, type Completion, type Range, ZeroFlag } from '../../device.js';
import { completed, completeWith, flushDevice } from '../../device-io.js';
import { narrowRange } from '../../ranges.js';
import { DeviceWrapper } from '../base.js';
import { ChunkMap } from './chunk-map.js';

const SECTOR_BYTES = 512;

/** A device of a device-mapper thin pool. Devices are named as MAJOR:MINOR. */
export interface ThinVolume {
  device: string;
  poolDevice: string;
  chunkBytes: number;
  map?: ThinMap | undefined;
}

export interface ThinMap {
  /** What the pool's metadata had mapped, in a volume of `sizeBytes`. */
  ranges: Range[];
  sizeBytes: number;
  /** The kernel's count of writes from just before that. Absent if the volume cannot be written. */
  writtenBytes?: number | undefined;
}

/** What the kernel has counted since the device appeared, whoever did it. */
export async function deviceTraffic(device: string): Promise<{ readBytes: number; writtenBytes: number }> {
  const counters = (await readFile(`/sys/dev/block/${device}/stat`, 'utf8')).trim().split(/\s+/);
  return { readBytes: Number(counters[2]) * SECTOR_BYTES, writtenBytes: Number(counters[6]) * SECTOR_BYTES };
}

/**
 * Gives a thin volume block status: a map from the pool's metadata, kept up with what is changed through here.
 * Once the kernel has counted more writes than those, somebody else writes, and everything is reported as data.
 * Changes to the same bytes must arrive one after another.
 */
export class ThinDevice extends DeviceWrapper {
  readonly #volume: Omit<ThinVolume, 'map'>;
  readonly #fd: number;
  readonly #freesChunks: boolean;
  #map: ChunkMap | undefined;
  /** The most that the kernel can have counted if nobody else writes. */
  #expectedBytes: number;

  constructor(inner: BlockDevice, { map, ...volume }: ThinVolume, opened: { fd: number; freesChunks: boolean }) {
    super(inner);
    this.#volume = volume;
    this.#expectedBytes = map?.writtenBytes ?? Infinity;
    this.#fd = opened.fd;
    this.#freesChunks = opened.freesChunks;
    this.#map = map && new ChunkMap(map.sizeBytes, volume.chunkBytes);
    for (const { offset, length } of map?.ranges ?? []) this.#map?.add(offset, length);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.#noteWrite(offset, length);
    this.inner.write(offset, length, address, done);
  }

  #noteWrite(offset: number, length: number): void {
    this.#map?.add(offset, length);
    this.#expectedBytes += alignUp(offset + length, PAGE_BYTES) - alignDown(offset, PAGE_BYTES);
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.#noteWrite(offset, length);
    const freed = narrowRange({ offset, length }, this.#volume.chunkBytes);
    if (!this.#freesChunks || freed.length === 0 || flags & ZeroFlag.KEEP_ALLOCATED) {
      this.inner.zero(offset, length, flags, done);
      return;
    }
    this.#expectedBytes -= freed.length;
    const zeroing = completed(`zero at ${offset}`, (zeroed) => this.inner.zero(offset, length, flags, zeroed));
    completeWith(
      zeroing.then(() => this.#confirmFreed(freed)),
      done,
    );
  }

  /** A pool whose metadata has turned read-only answers every discard with success, and does nothing. */
  async #confirmFreed(range: Range): Promise<void> {
    const status = await mapperTarget(this.#volume.poolDevice, 'status');
    if (!status.includes('rw') && !status.includes('out_of_data_space')) {
      throw new BlockgateError(Errno.EIO, 'the thin pool can no longer change its metadata');
    }
    this.#map?.remove(range);
  }

  /** The pool frees only whole chunks anyway, and zeroing them tells for certain that they are holes. */
  override trim(offset: number, length: number, done: Completion): void {
    const chunks = narrowRange({ offset, length }, this.#volume.chunkBytes);
    if (this.#freesChunks && chunks.length > 0) this.zero(chunks.offset, chunks.length, 0, done);
    else this.inner.trim(offset, length, done);
  }

  override async dataRanges(offset: number, length: number): Promise<Range[]> {
    if (this.#map !== undefined && (await this.#hasOtherWriter().catch(() => true))) this.#map = undefined;
    return this.#map?.rangesIn(offset, length) ?? [{ offset, length }];
  }

  async #hasOtherWriter(): Promise<boolean> {
    if (this.#expectedBytes === Infinity) return false;
    // What waits in the kernel's cache is not counted yet. A writer's own flush keeps a failure for its clients.
    if (!this.readOnly) await flushDevice(this.inner);
    else if ((await offThreadOrErrno(libc.fdatasync, this.#fd)) < 0) return true;
    return (await deviceTraffic(this.#volume.device)).writtenBytes > this.#expectedBytes;
  }
}
