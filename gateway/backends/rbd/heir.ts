/** Deals with the writes that an image's last holder answered but did not save: puts them in place, or records their loss. */
import { randomUUID } from 'node:crypto';
import { CacheCounter } from '../../../cache/contracts.js';
import type { KeptPage } from '../../../cache/journal-format.js';
import { messageOf } from '../../../native/errors.js';
import type { BlockDevice } from '../../device.js';
import type { Lease } from '../../devices/lease.js';
import { log } from '../../log.js';
import { replay } from './replay.js';
import { MarkKeeper, type Unsaved, type WriteMark } from './write-mark.js';

/** The journal of a gateway that is gone. Nobody else can claim it until it is released. */
export interface LeftJournal {
  /** Rejects with the reason unless it is whole. */
  read(): Promise<KeptPage[]>;
  release(): Promise<void>;
}

export interface LockWatch {
  /** Resolves to whether the lock was certainly taken just once since the watch began. */
  end(): Promise<boolean>;
}

/** What an heir needs of the cluster and the host, so that a simulation can stand in for them. */
export interface HeirAccess {
  readonly label: string;
  readMark(): Promise<WriteMark>;
  storeMark(mark: WriteMark): Promise<void>;
  /** Names the present hold on the lock, if it is a gateway's. No later hold has that name, not even the same client's. */
  readTenure(): Promise<string | undefined>;
  watchLock(): Promise<LockWatch>;
  /** Rejects with the reason if it cannot be had. */
  claimJournal(id: string): Promise<LeftJournal>;
}

interface Claim extends Unsaved {
  left: LeftJournal;
}

const HELD_SINCE = 'another client may have held the image since';

/**
 * A journal is replayed only on evidence that nobody has held the image since it was written: the lock that is broken
 * is the very one that the mark names, and from before that until the heir has its own, nobody else takes one.
 */
export class Heir {
  /** Its own, once it has taken office. */
  tenure = '';
  #keeper: MarkKeeper | undefined;
  #claim: Claim | undefined;
  #watch: LockWatch | undefined;
  #obstacle = HELD_SINCE;

  constructor(private readonly access: HeirAccess) {}

  get hasClaim(): boolean {
    return this.#claim !== undefined;
  }

  /** Every attempt to break the image's lock must pass through here. */
  async aroundBreak(breakLock: () => Promise<boolean>): Promise<boolean> {
    await this.release();
    const { unsaved } = await this.access.readMark();
    if (unsaved !== undefined) await this.#stakeClaim(unsaved);
    const isBroken = await breakLock();
    if (!isBroken) await this.release();
    return isBroken;
  }

  async #stakeClaim(unsaved: Unsaved): Promise<void> {
    const { access } = this;
    try {
      this.#claim = { ...unsaved, left: await access.claimJournal(unsaved.journal) };
    } catch (error) {
      this.#obstacle = messageOf(error);
      return;
    }
    this.#watch = await access.watchLock();
    if ((await access.readTenure()) !== unsaved.tenure) await this.release();
  }

  /**
   * Call as soon as the lock is held, or at once if the image has none. From then on a kill costs nothing: the next
   * heir finds this one's tenure in the mark, and replays the same journal again.
   */
  async takeOffice(lease: Lease): Promise<void> {
    const { access } = this;
    const watch = this.#watch;
    this.#watch = undefined;
    const [mark, tenure = '', wasAlone] = await Promise.all([access.readMark(), access.readTenure(), watch?.end()]);
    const keeper = new MarkKeeper(mark, lease, (changed) => access.storeMark(changed));
    this.#keeper = keeper;
    this.tenure = tenure;
    const claim = this.#claim;
    if (claim === undefined) return;
    const isCurrent = claim.journal === mark.unsaved?.journal && claim.tenure === mark.unsaved.tenure;
    if (isCurrent && wasAlone) await keeper.change({ unsaved: { journal: claim.journal, tenure } });
    else await this.release();
  }

  /** Replays through `device`, or records the loss. Resolves to the keeper of a mark that has no unsaved writes. */
  async settle(device: BlockDevice, counters: Float64Array): Promise<MarkKeeper> {
    const { label } = this.access;
    const keeper = this.#keeper as MarkKeeper;
    if (keeper.mark.unsaved === undefined) return keeper;
    const pages = await this.#claim?.left.read().catch((error) => {
      this.#obstacle = `its journal cannot be used, since ${messageOf(error)}`;
      return undefined;
    });
    if (pages === undefined) {
      await keeper.change({ epoch: randomUUID(), owesReport: true, unsaved: undefined });
      log.error(`${label} may have lost writes that its last gateway answered in writeback: ${this.#obstacle}`);
    } else {
      // If it was this process that dropped them, they count as lost so far.
      counters[CacheCounter.UNREPORTED_LOST_BYTES] = 0;
      await replay(pages, device);
      await keeper.change({ unsaved: undefined });
      const replayedBytes = pages.reduce((sum, { length }) => sum + length, 0);
      log.info(`replayed ${replayedBytes} bytes that the last gateway of ${label} had not written back`);
    }
    await this.release();
    return keeper;
  }

  /** Lets go of whatever it holds. */
  async release(): Promise<void> {
    const [claim, watch] = [this.#claim, this.#watch];
    this.#claim = undefined;
    this.#watch = undefined;
    this.#obstacle = HELD_SINCE;
    await Promise.all([watch?.end(), claim?.left.release()]);
  }
}
