import { readFile } from 'node:fs/promises';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import type { HeldFile } from '../../../native/held-file.js';
import { libc } from '../../../native/libc.js';
import { alignDown, alignUp, SYSTEM_PAGE_BYTES } from '../../../native/memory.js';
import { mapperTarget } from '../../../native/volume-ioctls.js';
import { ChunkMap } from '../../chunk-map.js';
import { type BlockDevice, type Completion, type Range, ZeroFlag } from '../../device.js';
import { DeviceWrapper } from '../../devices/base.js';
import { completed, completeWith, flushDevice } from '../../io/device-io.js';
import { narrowRange } from '../../ranges.js';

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
  /** The kernel's count of writes from just before that. Absent if the volume could not be written then. */
  writtenBytes?: number | undefined;
}

export interface OpenedThin {
  file: HeldFile;
  freesChunks: boolean;
  /** The kernel's count of writes at opening, since even a read-only volume can be made writable later. */
  writtenBytes: number;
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
  readonly #file: HeldFile;
  readonly #freesChunks: boolean;
  readonly #mappedBytes: number;
  #map: ChunkMap | undefined;
  /** The most that the kernel can have counted if nobody else writes. */
  #expectedBytes: number;

  constructor(inner: BlockDevice, { map, ...volume }: ThinVolume, opened: OpenedThin) {
    super(inner);
    this.#volume = volume;
    this.#expectedBytes = map?.writtenBytes ?? opened.writtenBytes;
    this.#file = opened.file;
    this.#freesChunks = opened.freesChunks;
    this.#mappedBytes = Math.min(map?.sizeBytes ?? 0, inner.sizeBytes);
    this.#map = map && new ChunkMap(map.sizeBytes, volume.chunkBytes);
    for (const { offset, length } of map?.ranges ?? []) this.#map?.add(offset, length);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.#noteWrite(offset, length);
    this.inner.write(offset, length, address, done);
  }

  #noteWrite(offset: number, length: number): void {
    this.#map?.add(offset, length);
    this.#expectedBytes += alignUp(offset + length, SYSTEM_PAGE_BYTES) - alignDown(offset, SYSTEM_PAGE_BYTES);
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
    const status = await this.#file.calls.share('pool status', () => mapperTarget(this.#volume.poolDevice, 'status'));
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

  override async dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]> {
    const confirm = () => this.#isMapCurrent().catch(() => false);
    if (this.#map !== undefined && !(await this.#file.calls.share('thin map', confirm))) this.#map = undefined;
    return this.#map?.rangesIn(offset, length, maxRanges) ?? [{ offset, length }];
  }

  async #isMapCurrent(): Promise<boolean> {
    // What was cut off is no hole. This comes first, since the flush that reports such a loss must be a client's.
    if (await this.#hasShrunk()) return false;
    // What waits in the kernel's cache is not counted yet. A writer's own flush keeps a failure for its clients.
    if (!this.readOnly) await flushDevice(this.inner);
    else if ((await this.#file.syscall(libc.fdatasync)) < 0) return false;
    const { writtenBytes } = await deviceTraffic(this.#volume.device);
    // The flush may have taken long.
    return writtenBytes <= this.#expectedBytes && !(await this.#hasShrunk());
  }

  async #hasShrunk(): Promise<boolean> {
    return (await this.#file.sizeBytes()) < this.#mappedBytes;
  }
}
