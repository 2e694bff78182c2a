import type { Backing } from '../../cache/contracts.js';
import type { CacheStore } from '../../cache/store.js';
import { VolumeCache, type VolumeCacheOptions } from '../../cache/volume-cache.js';
import { Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import type { BlockDevice, Borrower, Completion, Range } from '../device.js';
import { flushDevice } from '../io/device-io.js';
import { clipRanges, mergeRanges } from '../ranges.js';
import { DeviceWrapper } from './base.js';

/** Puts the object cache in front of a device. Above it, `OrderedWrites` must keep changes to a page apart. */
export class CachedDevice extends DeviceWrapper {
  readonly cache: VolumeCache;

  constructor(inner: BlockDevice & Backing, store: CacheStore, options: VolumeCacheOptions) {
    super(inner);
    this.cache = new VolumeCache(store, inner, options);
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    this.cache.reader.read(offset, length, address, done);
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    this.cache.reader.lend(offset, length, borrower);
    return true;
  }

  override prefetch(offset: number, length: number, done: Completion): void {
    this.cache.reader.prefetch(offset, length, done);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.cache.write(offset, length, address, done);
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.cache.bypass(offset, length, (zeroed) => this.inner.zero(offset, length, flags, zeroed), done);
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.cache.bypass(offset, length, (trimmed) => this.inner.trim(offset, length, trimmed), done);
  }

  override flush(done: Completion): void {
    this.cache.flush(done);
  }

  override async dataRanges(offset: number, length: number): Promise<Range[]> {
    // Taken first: a page saved while the backing is being asked could be missing from both answers.
    const unsaved = this.cache.unsavedRanges(offset, length);
    return clipRanges(mergeRanges([...unsaved, ...(await this.inner.dataRanges(offset, length))]), offset, length);
  }

  override async close(): Promise<void> {
    try {
      await flushDevice(this);
    } finally {
      this.cache.abandon(Errno.ESHUTDOWN);
      // Read-ahead may still be in flight. The backing waits for it.
      await this.inner.close().finally(() => this.cache.forgetClean());
    }
  }
}
