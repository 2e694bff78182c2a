import type { Backing } from '../../../cache/contracts.js';
import { Block } from '../../../native/arena.js';
import { Errno } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import type { IoVector } from '../../../native/io-vector.js';
import { declareResource } from '../../../native/leftovers.js';
import { CLOEXEC, checked, libc, NONBLOCK } from '../../../native/libc.js';
import { librbd, RBD_NOTIFY_BY_EVENTFD, RBD_ZERO_THICK } from '../../../native/librbd.js';
import { getUint64LE } from '../../../native/memory.js';
import { type Completion, type Range, ZeroFlag } from '../../device.js';
import { BaseDevice } from '../../devices/base.js';
import { flushDevice } from '../../io/device-io.js';
import { Ready, reactor } from '../../io/reactor.js';
import { TagTable } from '../../io/tag-table.js';
import { cephResult } from './ceph-context.js';
import type { RbdImage } from './rbd-image.js';

const POLL_BATCH = 256;

export interface RbdDeviceOptions {
  sizeBytes: number;
  readOnly: boolean;
  /**
   * When librbd is flushed. `never` suits one that holds nothing back: the OSDs answer a write once it is durable. And a
   * reader must not, since a flush takes the lock. `after every write` is for a cache that answers writes too early.
   */
  flushing: 'never' | 'when asked' | 'after every write';
  dataRanges(range: Range): Promise<Range[]>;
}

/** Asynchronous librbd I/O. Completions arrive on an eventfd, so no foreign thread ever calls into JS. */
export class RbdDevice extends BaseDevice implements Backing {
  sizeBytes: number;
  override readonly readOnly: boolean;
  /** Hears of each failed operation, before its caller does. */
  onFailure: (errno: number) => void = () => {};
  readonly #rbd = librbd();
  readonly #image: RbdImage;
  readonly #options: RbdDeviceOptions;
  readonly #eventFd = checked(libc.eventfd(0, NONBLOCK | CLOEXEC), 'create an eventfd');
  readonly #undeclare = declareResource({ kind: 'descriptor', fd: this.#eventFd });
  /** The first word receives new handles, the rest what polling returns. */
  readonly #handles = Block.take((POLL_BATCH + 1) * 8);
  readonly #pending = new TagTable<Completion>();
  /** By tag: the least result that is a success. librbd clips a read at the end of the image, silently. */
  readonly #neededResults: number[] = [];
  /** Operations that were failed without librbd, which still has them. */
  readonly #orphanTags = new Set<number>();
  #onIdle: (() => void) | undefined;

  constructor(image: RbdImage, options: RbdDeviceOptions) {
    super();
    this.#image = image;
    this.#options = options;
    this.sizeBytes = options.sizeBytes;
    this.readOnly = options.readOnly;
    cephResult(this.#rbd.setNotification(image.handle, this.#eventFd, RBD_NOTIFY_BY_EVENTFD), `poll ${image.label}`);
    reactor.watch(this.#eventFd, Ready.READ, this);
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    const aio = this.#begin(done, length);
    this.#check(aio, this.#rbd.read(this.#image.handle, offset, length, address, aio));
  }

  readVector(offset: number, vector: IoVector, done: Completion): void {
    const aio = this.#begin(done, vector.totalBytes);
    this.#check(aio, this.#rbd.readVector(this.#image.handle, vector.address, vector.count, offset, aio));
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    const aio = this.#beginWrite(done);
    this.#check(aio, this.#rbd.write(this.#image.handle, offset, length, address, aio));
  }

  writeVector(offset: number, vector: IoVector, done: Completion): void {
    const aio = this.#beginWrite(done);
    this.#check(aio, this.#rbd.writeVector(this.#image.handle, vector.address, vector.count, offset, aio));
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    const thick = flags & ZeroFlag.KEEP_ALLOCATED ? RBD_ZERO_THICK : 0;
    if (thick && flags & ZeroFlag.FAST_ONLY) {
      done.complete(Errno.ENOTSUP);
      return;
    }
    const aio = this.#beginWrite(done);
    this.#check(aio, this.#rbd.writeZeroes(this.#image.handle, offset, length, aio, thick, 0));
  }

  override trim(offset: number, length: number, done: Completion): void {
    const aio = this.#beginWrite(done);
    this.#check(aio, this.#rbd.discard(this.#image.handle, offset, length, aio));
  }

  override flush(done: Completion): void {
    if (this.#options.flushing === 'never') {
      done.complete(0);
      return;
    }
    const aio = this.#begin(done, 0);
    this.#check(aio, this.#rbd.flush(this.#image.handle, aio));
  }

  override dataRanges(offset: number, length: number): Promise<Range[]> {
    return this.#options.dataRanges({ offset, length });
  }

  #beginWrite(done: Completion): Address {
    return this.#begin(this.#options.flushing === 'after every write' ? this.#flushBefore(done) : done, 0);
  }

  #flushBefore(done: Completion): Completion {
    return { complete: (errno) => (errno === 0 ? this.flush(done) : done.complete(errno)) };
  }

  #begin(done: Completion, neededResult: number): Address {
    const tag = this.#pending.add(done);
    this.#neededResults[tag] = neededResult;
    this.#rbd.createAio(tag, 0, this.#handles.address);
    return getUint64LE(this.#handles.view, 0);
  }

  #check(aio: Address, submitResult: number): void {
    if (submitResult < 0) this.#finish(aio, submitResult);
  }

  onReady(): void {
    const { address, view } = this.#handles;
    // The counter is cleared first, so a completion that arrives after the last poll wakes us again.
    libc.read(this.#eventFd, address, 8);
    for (let count = POLL_BATCH; count === POLL_BATCH; ) {
      count = this.#rbd.pollEvents(this.#image.handle, address + 8, POLL_BATCH);
      for (let index = 1; index <= count; index++) {
        const aio = getUint64LE(view, index * 8);
        this.#finish(aio, this.#rbd.aioResult(aio));
      }
    }
    if (!this.isBusy) this.#onIdle?.();
  }

  #finish(aio: Address, result: number): void {
    const tag = this.#rbd.aioArgument(aio);
    this.#rbd.releaseAio(aio);
    const errno = result >= (this.#neededResults[tag] as number) ? 0 : result < 0 ? -result : Errno.EIO;
    const done = this.#pending.remove(tag);
    if (this.#orphanTags.size > 0) this.#orphanTags.delete(tag);
    if (errno !== 0) this.onFailure(errno);
    done.complete(errno);
  }

  get isBusy(): boolean {
    return this.#pending.size > this.#orphanTags.size;
  }

  /**
   * Fails the changes in flight, of which librbd never completes some once its client is blocklisted.
   * Only then is it safe: their memory is reused, but nothing that the client sends can land any more.
   */
  orphanChanges(): void {
    const tags = this.#pending.tags.filter((tag) => this.#neededResults[tag] === 0 && !this.#orphanTags.has(tag));
    for (const tag of tags) {
      this.#orphanTags.add(tag);
      this.#pending.replace(tag, { complete() {} }).complete(Errno.EIO);
    }
    if (!this.isBusy) this.#onIdle?.();
  }

  override async close(): Promise<void> {
    try {
      if (!this.#image.wasFenced) await flushDevice(this);
    } finally {
      while (this.isBusy) {
        await new Promise<void>((resolve) => {
          this.#onIdle = resolve;
        });
      }
      reactor.unwatch(this.#eventFd);
      this.#image.isWedged = this.#orphanTags.size > 0;
    }
  }

  /** Call once the image is closed: until then librbd may write to the descriptor. */
  dispose(): void {
    reactor.unwatch(this.#eventFd);
    this.#undeclare();
    if (!this.#image.isWedged) libc.close(this.#eventFd);
    this.#handles.release();
  }
}
