/** The steps of opening an image that keep answered writes from being lost, or from being lost in silence. */
import { CACHE_COUNTER_COUNT } from '../../../cache/contracts.js';
import { Journal } from '../../../cache/journal.js';
import { loadCrc32c } from '../../../native/crc32c.js';
import { messageOf } from '../../../native/errors.js';
import type { Cleanup } from '../../cleanup.js';
import type { BlockDevice } from '../../device.js';
import type { Lease } from '../../devices/lease.js';
import type { OpenContext } from '../../devices/open-context.js';
import { reactor } from '../../io/reactor.js';
import { log } from '../../log.js';
import type { LockOwner } from './exclusive-lock.js';
import { HeaderLock } from './header-lock.js';
import { HeaderMarks } from './header-marks.js';
import { Heir } from './heir.js';
import { JOURNAL_REMEDY } from './journal-file.js';
import { MARK_TICK_MS, MarkedDevice, type MarkedDeviceParts } from './marked-device.js';
import type { RbdImage } from './rbd-image.js';

/** A reader changes nothing, so a journal stays good for the next writer. */
export async function noteMarkAsReader(image: RbdImage, context: OpenContext): Promise<void> {
  const { epoch, unsaved } = await new HeaderMarks(image).readMark();
  context.onEpoch?.(epoch);
  if (unsaved === undefined) return;
  log.warn(
    `${image.label} may lack writes that a gateway has answered in writeback. If that gateway has died, start it again first: it puts them in place`,
  );
}

class HeirsLock extends HeaderLock {
  constructor(
    image: RbdImage,
    private readonly aroundBreak: Heir['aroundBreak'],
  ) {
    super(image);
  }

  override breakLock(owner: LockOwner): Promise<boolean> {
    return this.aroundBreak(() => super.breakLock(owner));
  }
}

/** For a writer. Take `lock`, if the image has one, and then call the methods in their order here. */
export class Inheritance {
  readonly lock: HeaderLock;
  /** Indexed by `CacheCounter`. The image's cache must count in these. */
  readonly counters: Float64Array;
  readonly #marks: HeaderMarks;
  readonly #heir: Heir;
  #writeBack: MarkedDeviceParts['writeBack'];

  constructor(
    private readonly image: RbdImage,
    private readonly context: OpenContext,
    private readonly cleanup: Cleanup,
  ) {
    this.#marks = new HeaderMarks(image);
    this.#heir = new Heir(this.#marks);
    this.lock = new HeirsLock(image, (breakLock) => this.#aroundBreak(breakLock));
    this.counters = context.counters ?? new Float64Array(CACHE_COUNTER_COUNT);
    cleanup.add(() => this.#marks.release());
    cleanup.add(() => this.#heir.release());
  }

  /** To give up after the break would forfeit the journal, so a gateway that has one waits out a stall. */
  async #aroundBreak(breakLock: () => Promise<boolean>): Promise<boolean> {
    const choosePatience = () => {
      this.image.isPatient = this.#heir.hasClaim && this.context.waitsForStorage === true;
    };
    const breakPatiently = () => {
      choosePatience();
      return breakLock();
    };
    return this.#heir.aroundBreak(breakPatiently).finally(choosePatience);
  }

  takeOffice(lease: Lease): Promise<void> {
    return this.#heir.takeOffice(lease);
  }

  /** Without a journal, the cache must not write back. */
  async startJournal(): Promise<Journal | undefined> {
    const { image } = this;
    try {
      const crc32c = loadCrc32c();
      const file = await this.#marks.journals.create();
      // A client that was fenced cannot unlock. If nobody else has taken its lock, the journal is still good.
      image.afterClose.add(() => file.close(this.#marks.namesJournal && !image.wasClosedCleanly));
      const unsaved = { journal: file.id, tenure: this.#heir.tenure };
      this.#writeBack = { journal: new Journal(file, crc32c), unsaved };
    } catch (error) {
      log.warn(
        `${image.label} is served in writethrough, for want of a journal: ${messageOf(error)}. ${JOURNAL_REMEDY}`,
      );
    }
    return this.#writeBack?.journal;
  }

  /** Replays what can be had through `device`, and resolves to the device to use in its place. */
  async settle(device: BlockDevice): Promise<BlockDevice> {
    const { context, counters } = this;
    const writeBack = this.#writeBack;
    const keeper = await this.#heir.settle(device, counters);
    await this.#marks.journals.sweep();
    context.onEpoch?.(keeper.mark.epoch);
    // The report is due to a gateway's clients. A command that took it would keep it from them.
    const reports = keeper.mark.owesReport && context.waitsForStorage === true;
    if (reports) log.warn(`the next flush of ${this.image.label} will fail, to tell of writes that may be lost`);
    if (!reports && writeBack === undefined) return device;
    const marked = new MarkedDevice(device, { keeper, counters, writeBack, yieldToNode: () => reactor.yieldToNode() });
    const timer = setInterval(() => marked.tick(), MARK_TICK_MS).unref();
    this.cleanup.add(() => clearInterval(timer));
    return marked;
  }
}
