import { Errno } from '../native/errors.js';
import type { Address } from '../native/ffi.js';
import { alignDown, alignUp, PAGE_BYTES } from '../native/memory.js';
import { Admission } from './admission.js';
import { CacheReader } from './cache-reader.js';
import type { CachedObject } from './cached-object.js';
import { addTo, type Backing, CACHE_COUNTER_COUNT, CacheCounter, type Completion, Countdown } from './contracts.js';
import type { Journal } from './journal.js';
import { Loader } from './loader.js';
import { ObjectIndex } from './object-index.js';
import { PageState } from './page-pool.js';
import type { CacheStore } from './store.js';
import { storeBytes, strandsUnsavedBytes } from './store-bytes.js';
import { WriteBack } from './write-back.js';

export interface VolumeCacheOptions {
  writeBack: boolean;
  /** Gets a copy of what is written back later, before that is answered. */
  journal?: Journal | undefined;
  /** Indexed by `CacheCounter`. */
  counters?: Float64Array | undefined;
  onWriteBackFailure?(errno: number): void;
}

interface Write {
  offset: number;
  length: number;
  address: Address;
  done: Completion;
}

/** The cache of one volume. The caller never has two changes to the same page in flight. */
export class VolumeCache {
  readonly reader: CacheReader;
  readonly #backing: Backing;
  readonly #index: ObjectIndex;
  readonly #loader: Loader;
  readonly #admission: Admission;
  readonly #writeBack: WriteBack | undefined;
  readonly #journal: Journal | undefined;
  /** Writes that wait for dirty bytes to fall. */
  readonly #throttled: Write[] = [];
  #abandonedErrno = 0;
  #isAdmitting = false;

  constructor(store: CacheStore, backing: Backing, options: VolumeCacheOptions) {
    this.#backing = backing;
    this.#index = new ObjectIndex(store, options.counters ?? new Float64Array(CACHE_COUNTER_COUNT));
    this.#loader = new Loader(this.#index, backing);
    this.#admission = new Admission(this.#index);
    this.reader = new CacheReader(this.#loader, this.#index.counters, this.#admission);
    if (!options.writeBack) return;
    this.#journal = options.journal;
    this.#writeBack = new WriteBack(this.#loader, options.journal, (errno) => {
      if (errno !== 0) options.onWriteBackFailure?.(errno);
      this.#admitThrottled();
    });
  }

  /** For one of several volumes that read the same data. It has its own read-ahead, and keeps all that it fetches. */
  sharingReader(counters: Float64Array): CacheReader {
    return new CacheReader(this.#loader, counters, undefined);
  }

  get dirtyBytes(): number {
    return this.#index.counters[CacheCounter.DIRTY_BYTES] as number;
  }

  write(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#writeBack === undefined) {
      this.#writeThrough(offset, length, address, done);
    } else if (this.#throttled.length === 0 && !this.#writeBack.isFull) {
      this.#absorb(offset, length, address, done);
    } else {
      this.#throttled.push({ offset, length, address, done });
      this.tick();
    }
  }

  #writeThrough(offset: number, length: number, address: Address, done: Completion): void {
    this.#backing.write(offset, length, address, {
      complete: (errno) => {
        // After a failure nobody knows which bytes the backing holds.
        const isKept = errno === 0 && this.#abandonedErrno === 0 && this.#admission.noteWrite(offset, length);
        if (isKept) this.#store(offset, length, address, PageState.CLEAN);
        else this.#index.forget(offset, length, PageState.LOADING, PageState.CLEAN);
        done.complete(errno);
      },
    });
  }

  #absorb(offset: number, length: number, address: Address, done: Completion): void {
    const end = offset + length;
    if (this.#abandonedErrno !== 0) {
      done.complete(this.#abandonedErrno);
    } else if (!this.#hasJournalRoom(offset, length)) {
      this.#writeAround(offset, length, address, done);
    } else if (offset % PAGE_BYTES !== 0 && strandsUnsavedBytes(this.#index, offset, offset, end)) {
      this.#absorbAfterFetching(offset, { offset, length, address, done });
    } else if (end % PAGE_BYTES !== 0 && strandsUnsavedBytes(this.#index, end - 1, offset, end)) {
      this.#absorbAfterFetching(end - 1, { offset, length, address, done });
    } else {
      this.#store(offset, length, address, PageState.DIRTY);
      if (this.#journal !== undefined) this.#keepIn(this.#journal, offset, end, address);
      done.complete(0);
      this.#writeBack?.pump();
    }
  }

  #absorbAfterFetching(at: number, { offset, length, address, done }: Write): void {
    const complete = (errno: number) =>
      errno === 0 ? this.#absorb(offset, length, address, done) : done.complete(errno);
    this.#loader.load(at, 1, new Countdown({ complete }));
  }

  /** For a write that was just stored. Its first and last page may hold earlier bytes too, so those come from the cache. */
  #keepIn(journal: Journal, offset: number, end: number, address: Address): void {
    const wholeStart = alignUp(offset, PAGE_BYTES);
    const wholeEnd = alignDown(end, PAGE_BYTES);
    if (offset < wholeStart) this.#keepPageIn(journal, wholeStart - PAGE_BYTES);
    if (wholeStart < wholeEnd)
      journal.keep(wholeStart, (wholeEnd - wholeStart) / PAGE_BYTES, address + (wholeStart - offset));
    if (wholeStart <= wholeEnd && wholeEnd < end) this.#keepPageIn(journal, wholeEnd);
  }

  #keepPageIn(journal: Journal, offset: number): void {
    const { pool } = this.#index.store;
    const object = this.#index.find(offset) as CachedObject;
    const page = object.pageAt(this.#index.firstSlot(object, offset));
    journal.keep(offset, 1, pool.addressOf(page), pool.known.startOf(page), pool.known.endOf(page));
  }

  #hasJournalRoom(offset: number, length: number): boolean {
    return this.#journal?.makeRoom(Math.ceil(((offset % PAGE_BYTES) + length) / PAGE_BYTES)) ?? true;
  }

  /** What the journal has no room for is answered only once the backing has it. */
  #writeAround(offset: number, length: number, address: Address, done: Completion): void {
    this.bypass(offset, length, (written) => this.#backing.write(offset, length, address, written), done);
  }

  #store(offset: number, length: number, address: Address, state: number): void {
    const index = this.#index;
    index.store.makeRoom(alignUp((offset % PAGE_BYTES) + length, PAGE_BYTES));
    for (let at = offset, end = offset + length; at < end; ) {
      const object = index.ensure(at);
      const pieceEnd = Math.min(end, object.offset + index.objectBytes);
      storeBytes(index, object, at, pieceEnd, address + (at - offset), state);
      if (state === PageState.DIRTY) this.#writeBack?.noteDirty(object);
      at = pieceEnd;
    }
  }

  #admitThrottled(): void {
    const writeBack = this.#writeBack;
    if (writeBack === undefined || this.#isAdmitting) return;
    this.#isAdmitting = true;
    // While write-back fails, waiting would be waiting for ever.
    while (this.#throttled.length > 0 && (!writeBack.isFull || writeBack.failingErrno !== 0)) {
      const { offset, length, address, done } = this.#throttled.shift() as Write;
      if (writeBack.isFull) done.complete(writeBack.failingErrno);
      else this.#absorb(offset, length, address, done);
    }
    this.#isAdmitting = false;
  }

  /** Runs a change that goes straight to the backing, such as a discard, in step with the cache. */
  bypass(offset: number, length: number, change: (done: Completion) => void, done: Completion): void {
    const writeBack = this.#writeBack;
    const finish = (errno: number) => {
      this.#index.forget(offset, length, PageState.LOADING, PageState.CLEAN);
      if (writeBack !== undefined) writeBack.bridgeBans--;
      done.complete(errno);
    };
    if (writeBack === undefined) {
      change({ complete: finish });
      return;
    }
    writeBack.bridgeBans++;
    writeBack.drain(this.#index.overlapping(offset, length), {
      complete: (errno) => (errno === 0 ? change({ complete: finish }) : finish(errno)),
    });
  }

  /** Hands all answered writes to the backing. Unlike `flush`, it leaves earlier failures to be reported. */
  drain(done: Completion): void {
    if (this.#writeBack === undefined) done.complete(0);
    else this.#writeBack.drain('all', done);
  }

  flush(done: Completion): void {
    this.drain({
      complete: (drainErrno) => {
        const { counters } = this.#index;
        const lossErrno = counters[CacheCounter.UNREPORTED_LOST_BYTES] === 0 ? this.#abandonedErrno : Errno.EIO;
        counters[CacheCounter.UNREPORTED_LOST_BYTES] = 0;
        const errno = this.#writeBack?.takeUnreportedErrno() || drainErrno || lossErrno;
        if (errno === 0) this.#backing.flush(done);
        else done.complete(errno);
      },
    });
  }

  /** The objects in a range that hold data which the backing may not have yet. */
  unsavedRanges(offset: number, length: number): { offset: number; length: number }[] {
    return this.#index
      .overlapping(offset, length)
      .filter((object) => object.unsavedCount > 0)
      .map((object) => ({ offset: object.offset, length: this.#index.objectBytes }));
  }

  /** Forgets all that the backing also has, because it may have changed there. */
  forgetClean(): void {
    this.#index.forget(0, Infinity, PageState.LOADING, PageState.CLEAN);
  }

  /** Forgets everything, dirty pages too, and fails every later write and flush with `errno`. */
  abandon(errno: number): void {
    this.#abandonedErrno = errno;
    addTo(this.#index.counters, CacheCounter.UNREPORTED_LOST_BYTES, this.dirtyBytes);
    this.#index.forget(0, Infinity, PageState.LOADING, PageState.WRITING);
    this.#writeBack?.cancelQueued(errno);
    this.tick();
  }

  /** Call a few times a second: writes out what has grown old. */
  tick(): void {
    this.#writeBack?.pump();
    this.#admitThrottled();
  }
}
