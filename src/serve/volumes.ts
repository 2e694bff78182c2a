import { log } from '../../gateway/log.js';
import type { WorkerHandle, WorkerPool } from '../../gateway/workers/worker-pool.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { formatSource } from '../source.js';
import type { VolumePlan } from './catalog.js';
import { OpenVolume } from './open-volume.js';

const RETRY_MS = 1000;

/** A volume that is wanted, whether or not it is open at the moment. */
interface Slot {
  plan: VolumePlan;
  opening?: Promise<OpenVolume> | undefined;
  volume?: OpenVolume | undefined;
  /** Why it is not open, if that was tried. */
  failure?: string | undefined;
  isKeptOpen: boolean;
  /** A takeover is asked for once. Were it repeated, two gateways would fence each other for ever. */
  takesOver: boolean;
  lostBytes: number;
  timer?: NodeJS.Timeout | undefined;
}

/** Opens volumes on workers when they are wanted, again after a loss, and closes them when they are not. */
export class Volumes {
  idleCloseMs = 0;
  readonly #slots = new Map<string, Slot>();
  /** By source, since a new way of opening it must wait for the old one's lock. */
  readonly #closing = new Map<string, Promise<void>>();
  readonly #closeFailures: unknown[] = [];
  #isStopping = false;

  constructor(private readonly workers: WorkerPool) {}

  get open(): OpenVolume[] {
    return [...this.#slots.values()].flatMap(({ volume }) => volume ?? []);
  }

  /** Why the volume is not open, if the last attempt failed or it was lost. */
  failureOf(plan: VolumePlan): string | undefined {
    return this.#slots.get(plan.key)?.failure;
  }

  /** Whether the volume is not open because another gateway or program has it, and this one waits for that. */
  isStandingBy(plan: VolumePlan): boolean {
    const slot = this.#slots.get(plan.key);
    return plan.ifLocked === 'standby' && slot?.volume === undefined && slot?.failure !== undefined;
  }

  /** Whether opening `plan` would have to wait for the same source to be closed. */
  isOpenOtherwise({ key, source }: VolumePlan): boolean {
    return !this.#slots.get(key)?.volume && this.open.some(({ label }) => label === formatSource(source));
  }

  /** Opens the volume if need be, on `worker` if given. Call its `release` when done, at the latest once it is `closing`. */
  async acquire(plan: VolumePlan, worker?: WorkerHandle): Promise<OpenVolume> {
    for (;;) {
      if (this.#isStopping) throw new BlockgateError(Errno.ESHUTDOWN, 'the gateway is stopping');
      const slot = this.#slotFor(plan);
      slot.opening ??= this.#open(slot, worker);
      const volume = await slot.opening;
      if (volume.isClosing) continue;
      clearTimeout(slot.timer);
      volume.users++;
      return volume;
    }
  }

  #slotFor(plan: VolumePlan): Slot {
    const slot = this.#slots.get(plan.key) ?? {
      plan,
      isKeptOpen: false,
      takesOver: plan.ifLocked === 'takeover',
      lostBytes: 0,
    };
    slot.plan = plan;
    this.#slots.set(plan.key, slot);
    return slot;
  }

  async #open(slot: Slot, preferred: WorkerHandle | undefined): Promise<OpenVolume> {
    const { plan, takesOver } = slot;
    await this.#closing.get(formatSource(plan.source));
    const volume = new OpenVolume(plan, preferred?.hasEnded === false ? preferred : this.workers.leastLoaded());
    try {
      await volume.open(takesOver ? 'anyone' : plan.ifLocked === 'standby' ? 'lapsed' : 'predecessor', slot.lostBytes);
    } catch (error) {
      slot.opening = undefined;
      slot.failure = messageOf(error);
      this.#whenClosed(slot);
      throw error;
    }
    if (plan.ifLocked === 'standby' && slot.failure !== undefined) log.info(`took over ${volume.label}`);
    Object.assign(slot, { volume, failure: undefined, takesOver: false, lostBytes: 0 });
    volume.on('idle', () => this.#whenIdle(slot, volume));
    volume.on('lost', (reason) => {
      log.error(reason);
      slot.failure = reason;
      slot.lostBytes = volume.bytesAtStake;
      void this.#close(slot, volume);
    });
    log.debug(`opened ${volume.label}`, { worker: volume.worker.data.threadIndex });
    return volume;
  }

  #whenIdle(slot: Slot, volume: OpenVolume): void {
    // An overlay's changes last as long as the export does.
    if (slot.volume !== volume || slot.isKeptOpen || slot.plan.hasOverlay) return;
    clearTimeout(slot.timer);
    slot.timer = setTimeout(() => this.#close(slot, volume), this.idleCloseMs);
  }

  #whenClosed(slot: Slot): void {
    clearTimeout(slot.timer);
    if (slot.isKeptOpen && slot.plan.ifLocked === 'standby')
      slot.timer = setTimeout(() => this.#standBy(slot), RETRY_MS);
    else if (!slot.isKeptOpen && slot.lostBytes === 0) this.#slots.delete(slot.plan.key);
  }

  async #standBy(slot: Slot): Promise<void> {
    try {
      (await this.acquire(slot.plan)).release();
    } catch (error) {
      if (errnoOf(error) !== Errno.EBUSY && !this.#isStopping) log.warn(messageOf(error));
    }
  }

  #close(slot: Slot, volume: OpenVolume): Promise<void> | undefined {
    if (slot.volume !== volume) return undefined;
    slot.volume = undefined;
    slot.opening = undefined;
    this.#whenClosed(slot);
    const closed = volume.close().catch((error) => {
      if (volume.isLost) return;
      log.error(`${volume.label} may have lost writes: ${messageOf(error)}`);
      if (this.#isStopping)
        this.#closeFailures.push(
          new BlockgateError(errnoOf(error), `${volume.label} may have lost writes: ${messageOf(error)}`),
        );
      // Whoever opens it next is told, by a flush that fails.
      else this.#slotFor(slot.plan).lostBytes = Math.max(1, volume.bytesAtStake);
    });
    const allClosed = Promise.all([this.#closing.get(volume.label), closed]).then(() => {
      if (this.#closing.get(volume.label) === allClosed) this.#closing.delete(volume.label);
    });
    this.#closing.set(volume.label, allClosed);
    return allClosed;
  }

  /** Opens a volume now and keeps it open. One that stands by may be locked by another gateway. */
  async keepOpen(plan: VolumePlan): Promise<void> {
    this.#slotFor(plan).isKeptOpen = true;
    try {
      (await this.acquire(plan)).release();
    } catch (error) {
      if (plan.ifLocked !== 'standby' || errnoOf(error) !== Errno.EBUSY) throw error;
      log.info(`standing by for ${formatSource(plan.source)}; SIGUSR2 takes it over now`);
    }
  }

  /** Lets a volume that was kept open close once it is idle, like one opened on demand. */
  letClose({ key }: VolumePlan): void {
    const slot = this.#slots.get(key);
    if (!slot?.isKeptOpen) return;
    slot.isKeptOpen = false;
    if (slot.opening === undefined) this.#whenClosed(slot);
    else if (slot.volume?.users === 0) this.#whenIdle(slot, slot.volume);
  }

  /** Fences whoever holds the images that this gateway stands by for. */
  async takeOver(): Promise<void> {
    const waiting = [...this.#slots.values()].filter((slot) => slot.plan.ifLocked === 'standby' && !slot.volume);
    const takeOver = async (slot: Slot) => {
      slot.takesOver = true;
      await slot.opening?.catch(() => {});
      await this.#standBy(slot);
      slot.takesOver = false;
    };
    await Promise.all(waiting.map(takeOver));
  }

  /** Drains and closes the volumes that `isWanted` rejects. */
  async closeUnless(isWanted: (plan: VolumePlan, isKeptOpen: boolean) => boolean): Promise<void> {
    const closeSlot = async (slot: Slot) => {
      slot.isKeptOpen = false;
      clearTimeout(slot.timer);
      const volume = slot.volume ?? (await slot.opening?.catch(() => undefined));
      if (volume === undefined) this.#whenClosed(slot);
      else await this.#close(slot, volume);
    };
    await Promise.all([...this.#slots.values()].filter((slot) => !isWanted(slot.plan, slot.isKeptOpen)).map(closeSlot));
  }

  /** Rejects if a volume could not be flushed. */
  async stop(): Promise<void> {
    this.#isStopping = true;
    await this.closeUnless(() => false);
    await Promise.all(this.#closing.values());
    if (this.#closeFailures.length > 0) throw this.#closeFailures[0];
  }
}
