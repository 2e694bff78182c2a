import { Errno } from '../native/errors.js';
import type { Address } from '../native/ffi.js';
import { alignDown, alignUp, PAGE_BYTES } from '../native/memory.js';
import { CacheReader } from './cache-reader.js';
import { addTo, type Backing, CACHE_COUNTER_COUNT, CacheCounter, type Completion, Countdown } from './contracts.js';
import { Loader } from './fill.js';
import type { Journal } from './journal.js';
import { ObjectIndex } from './object-index.js';
import { PageState } from './page-pool.js';
import type { CacheStore } from './store.js';
import { storeBytes } from './store-bytes.js';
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
    this.reader = new CacheReader(this.#loader);
    if (!options.writeBack) return;
    this.#journal = options.journal;
    this.#writeBack = new WriteBack(this.#loader, options.journal, (errno) => {
      if (errno !== 0) options.onWriteBackFailure?.(errno);
      this.#admitThrottled();
    });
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
        if (errno !== 0) this.#index.forget(offset, length, PageState.LOADING, PageState.CLEAN);
        else if (this.#abandonedErrno === 0) this.#store(offset, length, address, PageState.CLEAN);
        done.complete(errno);
      },
    });
  }

  #absorb(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#abandonedErrno !== 0) {
      done.complete(this.#abandonedErrno);
      return;
    }
    if (!this.#hasJournalRoom(offset, length)) {
      this.#writeAround(offset, length, address, done);
      return;
    }
    const end = offset + length;
    const wholeStart = Math.min(alignUp(offset, PAGE_BYTES), end);
    const wholeEnd = Math.max(alignDown(end, PAGE_BYTES), wholeStart);
    if (wholeEnd > wholeStart) {
      const source = address + (wholeStart - offset);
      this.#store(wholeStart, wholeEnd - wholeStart, source, PageState.DIRTY);
      this.#journal?.keep(wholeStart, (wholeEnd - wholeStart) / PAGE_BYTES, source);
    }
    if (wholeEnd - wholeStart === length) {
      done.complete(0);
    } else {
      const countdown = new Countdown(done);
      if (wholeStart > offset) this.#absorbPart(offset, wholeStart - offset, address, countdown.add());
      if (end > wholeEnd) this.#absorbPart(wholeEnd, end - wholeEnd, address + (wholeEnd - offset), countdown.add());
      countdown.complete(0);
    }
    this.#writeBack?.pump();
  }

  #hasJournalRoom(offset: number, length: number): boolean {
    return this.#journal?.makeRoom(Math.ceil(((offset % PAGE_BYTES) + length) / PAGE_BYTES)) ?? true;
  }

  /** What the journal has no room for is answered only once the backing has it. */
  #writeAround(offset: number, length: number, address: Address, done: Completion): void {
    this.bypass(offset, length, (written) => this.#backing.write(offset, length, address, written), done);
  }

  /** Writes part of one page, after fetching the rest of it if need be. */
  #absorbPart(offset: number, length: number, address: Address, done: Completion): void {
    const object = this.#index.find(offset);
    if (this.#abandonedErrno !== 0) {
      done.complete(this.#abandonedErrno);
    } else if (!this.#hasJournalRoom(offset, length)) {
      this.#writeAround(offset, length, address, done);
    } else if (object !== undefined && object.stateAt(this.#index.firstSlot(object, offset)) >= PageState.CLEAN) {
      storeBytes(this.#index, object, offset, offset + length, address, PageState.DIRTY);
      const page = object.pageAt(this.#index.firstSlot(object, offset));
      this.#journal?.keep(alignDown(offset, PAGE_BYTES), 1, this.#index.store.pool.addressOf(page));
      this.#writeBack?.noteDirty(object);
      done.complete(0);
    } else {
      const complete = (errno: number) =>
        errno === 0 ? this.#absorbPart(offset, length, address, done) : done.complete(errno);
      this.#loader.load(offset, length, new Countdown({ complete }));
    }
  }

  #store(offset: number, length: number, address: Address, state: number): void {
    const index = this.#index;
    index.store.makeRoom(alignUp(length, PAGE_BYTES));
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
