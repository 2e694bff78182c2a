import { CacheCounter } from '../../../cache/contracts.js';
import type { Journal } from '../../../cache/journal.js';
import { Errno, errnoOf, messageOf } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import type { BlockDevice, Completion } from '../../device.js';
import { DeviceWrapper } from '../../devices/base.js';
import { completed } from '../../io/device-io.js';
import { log } from '../../log.js';
import type { MarkKeeper, Unsaved } from './write-mark.js';

export const MARK_TICK_MS = 250;
/** Two seconds, so that a client that writes now and then does not pay for a new mark each time. */
const CLEAN_TICKS = 8;
/** A minute. Getting a journal's memory costs more than filling it, so it is kept from one burst to the next. */
const IDLE_TICKS = 240;

export interface MarkedDeviceParts {
  keeper: MarkKeeper;
  /** Indexed by `CacheCounter`. */
  counters: Float64Array;
  /** Undefined unless writes are answered before Ceph has them. */
  writeBack: { unsaved: Unsaved; journal: Journal } | undefined;
  yieldToNode(): void;
}

class WritesInFlight {
  count = 0;
}

class CountedWrite implements Completion {
  constructor(
    private readonly writes: WritesInFlight,
    private readonly done: Completion,
  ) {
    writes.count++;
  }

  complete(errno: number): void {
    this.writes.count--;
    this.done.complete(errno);
  }
}

/**
 * Keeps the image's mark true: no write enters a write-back cache before the image says so, and a loss that the image
 * tells of fails one flush. It lies above the gate, so that a write that has waited for the mark passes that afterwards.
 */
export class MarkedDevice extends DeviceWrapper {
  readonly #parts: MarkedDeviceParts;
  readonly #writes = new WritesInFlight();
  #state: 'unmarked' | 'marking' | 'marked' = 'unmarked';
  #report: 'owed' | 'being recorded' | 'none';
  #waitingWrites: ((errno: number) => void)[] = [];
  #cleanTicks = 0;

  constructor(inner: BlockDevice, parts: MarkedDeviceParts) {
    super(inner);
    this.#parts = parts;
    this.#report = parts.keeper.mark.owesReport ? 'owed' : 'none';
    // How much was lost is not known.
    if (this.#report === 'owed') parts.counters[CacheCounter.UNREPORTED_LOST_BYTES] ||= 1;
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#state === 'marked' || this.#parts.writeBack === undefined) {
      this.#cleanTicks = 0;
      this.inner.write(offset, length, address, new CountedWrite(this.#writes, done));
    } else {
      this.#writeWhenMarked(offset, length, address, done);
    }
  }

  #writeWhenMarked(offset: number, length: number, address: Address, done: Completion): void {
    this.#waitingWrites.push((errno) =>
      errno === 0 ? this.write(offset, length, address, done) : done.complete(errno),
    );
    if (this.#state === 'unmarked') void this.#mark();
  }

  async #mark(): Promise<void> {
    const { keeper, writeBack, yieldToNode } = this.#parts;
    let errno = 0;
    this.#state = 'marking';
    yieldToNode();
    try {
      await keeper.change({ unsaved: writeBack?.unsaved });
      this.#state = 'marked';
    } catch (error) {
      log.error(messageOf(error));
      errno = errnoOf(error);
      void this.#unmark();
    }
    for (const resume of this.#waitingWrites.splice(0)) resume(errno);
  }

  /** A mark that stays costs at worst a flush that fails for nothing, and `tick` tries again. */
  #unmark(): Promise<void> {
    this.#state = 'unmarked';
    return this.#parts.keeper.change({ unsaved: undefined }).catch(() => {});
  }

  /** A cache that was dropped looks clean too, but its lease has ended, and with that the right to change the mark. */
  get #isClean(): boolean {
    return this.#writes.count === 0 && this.#parts.counters[CacheCounter.DIRTY_BYTES] === 0;
  }

  /** Call every `MARK_TICK_MS`. */
  tick(): void {
    const { keeper, writeBack } = this.#parts;
    this.#cleanTicks = this.#isClean ? this.#cleanTicks + 1 : 0;
    if (this.#state === 'marked' && this.#cleanTicks >= CLEAN_TICKS) void this.#unmark();
    if (this.#cleanTicks >= IDLE_TICKS) writeBack?.journal.shrink();
    if (this.#state === 'unmarked') keeper.retry();
  }

  override flush(done: Completion): void {
    if (this.#report === 'none') {
      this.inner.flush(done);
      return;
    }
    const { keeper, counters, yieldToNode } = this.#parts;
    const finishReport = () => {
      this.#report = 'none';
    };
    yieldToNode();
    if (this.#report === 'being recorded') {
      // So that a flush that has succeeded is not followed by the same report again, after a restart.
      const flush = () => this.inner.flush(done);
      keeper.catchUp().then(flush, flush);
      return;
    }
    this.#report = 'being recorded';
    counters[CacheCounter.UNREPORTED_LOST_BYTES] = 0;
    done.complete(Errno.EIO);
    keeper.change({ owesReport: false }).then(finishReport, finishReport);
  }

  /** Flushes, but leaves the report of a loss for a client to hear. */
  flushInPrivate(): Promise<void> {
    return completed('flush', (done) => this.inner.flush(done));
  }

  /** For a device that is flushed and idle. Rejects unless the image now says so, since a successor would see a loss. */
  clearMark(): Promise<void> {
    const { keeper } = this.#parts;
    if (this.#state !== 'marked' || !this.#isClean) return keeper.catchUp();
    this.#state = 'unmarked';
    return keeper.change({ unsaved: undefined });
  }

  override async close(): Promise<void> {
    const { keeper, counters } = this.#parts;
    // The image hands this duty on, so it is no failure of the close.
    if (this.#report === 'owed') counters[CacheCounter.UNREPORTED_LOST_BYTES] = 0;
    try {
      if (this.#state === 'marked') await this.flushInPrivate();
    } finally {
      if (this.#state === 'marked' && this.#isClean) void this.#unmark();
      await keeper.catchUp().catch(() => {});
      await this.inner.close();
    }
  }
}
