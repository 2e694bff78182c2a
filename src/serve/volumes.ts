import { withDeadline } from '../../gateway/deadline.js';
import { Latch } from '../../gateway/latch.js';
import { log } from '../../gateway/log.js';
import type { WorkerHandle } from '../../gateway/workers/worker-handle.js';
import type { WorkerPool } from '../../gateway/workers/worker-pool.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';
import { baseOf, formatSource } from '../sources/source.js';
import type { VolumePlan } from './catalog.js';
import { InheritedLosses, type Loss } from './handover/inherited-losses.js';
import { nameCheck } from './name-check.js';
import { OpenVolume } from './open-volume.js';
import { isTaken, Succession, TAKEOVER_WINDOW_MS } from './succession.js';

const RETRY_MS = 1000;
const NAME_CHECK_PATIENCE_MS = 2000;

/** A volume that is wanted, whether or not it is open at the moment. */
interface Slot {
  plan: VolumePlan;
  opening?: Promise<OpenVolume> | undefined;
  volume?: OpenVolume | undefined;
  /** What its name used to mean. Each serves the users that it had, and no new ones. */
  displaced: Set<OpenVolume>;
  checkName?: (() => Promise<void>) | undefined;
  /** Why it is not open, if that was tried. */
  failure?: { errno: number; reason: string } | undefined;
  isKeptOpen: boolean;
  lostBytes: number;
  timer?: NodeJS.Timeout | undefined;
}

function warnOfOverlay({ plan, label }: OpenVolume): void {
  if (plan.hasOverlay) log.warn(`once ${label} is opened anew, it lacks what was written to it under --snapshot`);
}

/** Opens volumes on workers when they are wanted, again after a loss, and closes them when they are not. */
export class Volumes {
  idleCloseMs = 0;
  readonly inheritedLosses = new InheritedLosses();
  readonly #slots = new Map<string, Slot>();
  /** By source, since a new way of opening it must wait for the old one's lock. */
  readonly #closing = new Map<string, Promise<void>>();
  readonly #closeFailures: unknown[] = [];
  readonly #succession = new Succession();
  /** While it is shut, during a handover, no volume is opened or displaced. */
  readonly #latch = new Latch();
  /** What these have yet to flush is a successor's to answer for. */
  #passedOnIds: number[] = [];
  #mayRetry = true;
  #isStopping = false;

  constructor(private readonly workers: WorkerPool) {}

  get isStopping(): boolean {
    return this.#isStopping;
  }

  get open(): OpenVolume[] {
    return [...this.#slots.values()].flatMap(({ volume }) => volume ?? []);
  }

  /** The sources that are on their way to being open. */
  get opening(): string[] {
    const slots = [...this.#slots.values()].filter(({ opening, volume }) => opening && !volume);
    return slots.map(({ plan }) => formatSource(plan.source));
  }

  /** The volumes that are still in use although they were renamed, removed or replaced. */
  get displaced(): OpenVolume[] {
    return [...this.#slots.values()].flatMap(({ displaced }) => [...displaced]);
  }

  /** Why the volume is not open, if the last attempt failed or it was lost. */
  failureOf(plan: VolumePlan): string | undefined {
    return this.#slots.get(plan.key)?.failure?.reason;
  }

  /** Whether the volume is not open because another gateway or program has it, and this one waits for that. */
  isStandingBy(plan: VolumePlan): boolean {
    return plan.ifLocked === 'standby' && isTaken(this.#slots.get(plan.key)?.failure?.errno ?? 0);
  }

  /** Whether opening `plan` would have to wait for the same source to be closed. */
  isOpenOtherwise({ key, source }: VolumePlan): boolean {
    return !this.#slots.get(key)?.volume && this.open.some(({ label }) => label === formatSource(source));
  }

  /**
   * What the plan's name means now, opened if need be, on `worker` if given. Call its `release` when done, at the latest
   * once it is `closing`.
   */
  async acquire(plan: VolumePlan, worker?: WorkerHandle): Promise<OpenVolume> {
    await this.#checkName(this.#slots.get(plan.key));
    for (;;) {
      while (this.#latch.isShut) await this.#latch.opened;
      if (this.#isStopping) throw new BlockgateError(Errno.ESHUTDOWN, 'the gateway is stopping');
      const slot = this.#slotFor(plan);
      slot.opening ??= this.#open(slot, worker);
      const volume = await slot.opening;
      if (slot.volume === volume) return this.use(plan) as OpenVolume;
    }
  }

  /** Like `acquire`, for a volume that is open. It does not ask what the name means now. */
  use({ key }: VolumePlan): OpenVolume | undefined {
    const slot = this.#slots.get(key);
    if (slot?.volume === undefined) return undefined;
    clearTimeout(slot.timer);
    slot.volume.users++;
    return slot.volume;
  }

  isOpen({ key }: VolumePlan): boolean {
    return this.#slots.get(key)?.volume !== undefined;
  }

  #slotFor(plan: VolumePlan): Slot {
    const slot = this.#slots.get(plan.key) ?? { plan, displaced: new Set(), isKeptOpen: false, lostBytes: 0 };
    slot.plan = plan;
    this.#slots.set(plan.key, slot);
    return slot;
  }

  async #open(slot: Slot, preferred: WorkerHandle | undefined): Promise<OpenVolume> {
    const { plan } = slot;
    await this.#closing.get(formatSource(plan.source));
    const volume = await OpenVolume.place(plan, this.workers, preferred);
    try {
      await volume.open(this.#succession.fencingFor(plan), slot.lostBytes);
      await this.inheritedLosses.passTo(volume);
    } catch (error) {
      slot.opening = undefined;
      slot.failure = { errno: errnoOf(error), reason: messageOf(error) };
      if (slot.isKeptOpen) this.#succession.noteFailure(plan, errnoOf(error));
      this.#whenClosed(slot);
      throw error;
    }
    if (this.isStandingBy(plan)) log.info(`took over ${volume.label}`);
    this.#install(slot, volume);
    return volume;
  }

  #install(slot: Slot, volume: OpenVolume): void {
    this.#succession.noteOpen(slot.plan);
    Object.assign(slot, { volume, failure: undefined, lostBytes: 0 });
    volume.on('idle', () => this.#whenIdle(slot, volume));
    volume.on('lost', (reason) => {
      log.error(reason);
      warnOfOverlay(volume);
      if (slot.volume === volume) {
        slot.failure = { errno: Errno.EIO, reason };
        slot.lostBytes = volume.bytesAtStake;
      }
      void this.#close(slot, volume);
    });
    log.debug(`opened ${volume.label}`, { worker: volume.worker.data.threadIndex });
  }

  /** Finds the open volumes whose names have come to mean something else. It does not wait for slow storage. */
  async checkNames(): Promise<void> {
    const checks = Promise.allSettled([...this.#slots.values()].map((slot) => this.#checkName(slot)));
    await withDeadline(checks, NAME_CHECK_PATIENCE_MS, () => new Error('no answer yet')).catch(() => {});
  }

  async #checkName(slot: Slot | undefined): Promise<void> {
    if (slot === undefined || (slot.volume === undefined && slot.displaced.size === 0)) return;
    const named = baseOf(slot.plan.source);
    if (named.kind !== 'volume') return;
    slot.checkName ??= nameCheck(named, () => {
      // The answer says nothing about a volume that was opened after the question.
      const { volume } = slot;
      return (identity) => slot.volume === volume && this.#followName(slot, identity);
    });
    await slot.checkName();
  }

  #followName(slot: Slot, identity: string | undefined): void {
    const { volume } = slot;
    if (this.#isStopping || this.#latch.isShut) return;
    if (volume !== undefined && volume.identity !== identity) {
      const fate = identity === undefined ? 'renamed or removed' : 'replaced';
      const reason = `${volume.label} has been ${fate}. The next connection or reload takes what the name means now`;
      log.warn(reason);
      warnOfOverlay(volume);
      Object.assign(slot, { volume: undefined, opening: undefined, failure: { errno: Errno.ESTALE, reason } });
      slot.displaced.add(volume);
      this.#whenClosed(slot);
    }
    const returned = [...slot.displaced].find((each) => each.identity === identity);
    if (returned !== undefined && slot.opening === undefined) {
      slot.displaced.delete(returned);
      Object.assign(slot, { volume: returned, opening: Promise.resolve(returned), failure: undefined });
      if (returned.users === 0) this.#whenIdle(slot, returned);
    }
    // An overlay's changes are kept for as long as its volume may come back.
    if (identity === undefined && slot.plan.hasOverlay) return;
    for (const each of slot.displaced) if (each.users === 0) void this.#close(slot, each);
  }

  /** Has each export that stays open take what its name means now. What cannot be opened is logged. */
  async reopen(): Promise<void> {
    const kept = [...this.#slots.values()].filter(({ isKeptOpen, plan }) => isKeptOpen && !this.isStandingBy(plan));
    await this.checkNames();
    for (const slot of kept) if (slot.isKeptOpen) void this.#retry(slot);
  }

  #whenIdle(slot: Slot, volume: OpenVolume): void {
    // An overlay's changes last as long as the export does.
    if (slot.plan.hasOverlay) return;
    if (slot.displaced.has(volume)) void this.#close(slot, volume);
    if (slot.volume !== volume || slot.isKeptOpen) return;
    clearTimeout(slot.timer);
    slot.timer = setTimeout(() => this.#close(slot, volume), this.idleCloseMs);
  }

  #whenClosed(slot: Slot): void {
    clearTimeout(slot.timer);
    if (slot.isKeptOpen && slot.plan.ifLocked === 'standby') slot.timer = setTimeout(() => this.#retry(slot), RETRY_MS);
    else if (!slot.isKeptOpen && slot.lostBytes === 0 && slot.displaced.size === 0) this.#slots.delete(slot.plan.key);
  }

  async #retry(slot: Slot): Promise<void> {
    if (!this.#mayRetry) {
      this.#whenClosed(slot);
      return;
    }
    const known = slot.failure?.reason;
    try {
      (await this.acquire(slot.plan)).release();
    } catch (error) {
      const isExpected = this.isStandingBy(slot.plan) || this.#isStopping || messageOf(error) === known;
      if (!isExpected) log.warn(messageOf(error));
    }
  }

  #close(slot: Slot, volume: OpenVolume): Promise<void> | undefined {
    const isCurrent = slot.volume === volume;
    if (!isCurrent && !slot.displaced.delete(volume)) return undefined;
    if (isCurrent) Object.assign(slot, { volume: undefined, opening: undefined });
    if (slot.opening === undefined) this.#whenClosed(slot);
    const closed = volume.close().catch((error) => {
      if (volume.isLost) return;
      const failure = new BlockgateError(errnoOf(error), `${volume.label} may have lost writes: ${messageOf(error)}`);
      log.error(failure.message);
      if (this.#passedOnIds.includes(volume.id)) return;
      if (this.#isStopping) this.#closeFailures.push(failure);
      // Whoever opens it next is told, by a flush that fails.
      else if (isCurrent) this.#slotFor(slot.plan).lostBytes = Math.max(1, volume.bytesAtStake);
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
      if (!this.isStandingBy(plan)) throw error;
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

  /** Fences whoever holds the images that this gateway stands by for. Those of a pool follow as clients ask for them. */
  async takeOver(): Promise<void> {
    const slots = [...this.#slots.values()].filter(({ plan }) => plan.ifLocked === 'standby');
    const waiting = slots.filter(({ volume, isKeptOpen }) => isKeptOpen && volume === undefined);
    this.#succession.requestTakeover();
    for (const { plan, volume } of slots) if (volume !== undefined) this.#succession.noteOpen(plan);
    const pools = `and any volume of a --standby pool that a client asks for within ${TAKEOVER_WINDOW_MS / 1000} s`;
    log.info(`taking over the exports that stand by (${waiting.length}), ${pools}`);
    const takeOver = async (slot: Slot) => {
      await slot.opening?.catch(() => {});
      await this.#retry(slot);
      if (slot.volume !== undefined || this.#isStopping) return;
      const { source } = slot.plan;
      const limit = source.kind === 'volume' && source.pool.backend !== 'rbd' ? 'only RBD clients can be fenced: ' : '';
      log.error(`cannot take over ${formatSource(source)}: ${limit}${slot.failure?.reason}`);
    };
    await Promise.all(waiting.map(takeOver));
  }

  /** Until `resume`, a standby does not try for its volumes. Resolves when none is being opened or closed. */
  async stopRetrying(): Promise<void> {
    this.#mayRetry = false;
    await Promise.allSettled([...this.#slots.values()].map(({ opening }) => opening));
    await Promise.all(this.#closing.values());
  }

  /** Until `resume`, nothing is opened at all. Resolves as `stopRetrying` does. */
  pause(): Promise<void> {
    this.#latch.shut();
    return this.stopRetrying();
  }

  resume(): void {
    this.#mayRetry = true;
    this.#latch.open();
  }

  /** In place of `resume`: a successor serves, and has the volumes with these ids. Nothing is opened any more. */
  leave(takenIds: number[]): void {
    this.#passedOnIds = takenIds;
    this.#isStopping = true;
    this.#latch.open();
  }

  /** Of the volumes that are closed. */
  get losses(): Loss[] {
    const slots = [...this.#slots.values()].filter(({ lostBytes }) => lostBytes > 0);
    const own = slots.map(({ plan, lostBytes }) => ({ source: formatSource(plan.source), lostBytes }));
    return [...own, ...this.inheritedLosses.all];
  }

  /** Takes on a volume that was inherited. */
  async adopt(volume: OpenVolume, isKeptOpen: boolean): Promise<void> {
    // A standby's attempt cannot have succeeded.
    await this.#slots.get(volume.plan.key)?.opening?.catch(() => {});
    const slot = this.#slotFor(volume.plan);
    clearTimeout(slot.timer);
    Object.assign(slot, { opening: Promise.resolve(volume), isKeptOpen });
    this.#install(slot, volume);
  }

  /** Like `keepOpen`, but what cannot be opened is only logged. */
  keepOpenIfClosed(plan: VolumePlan): void {
    if (!this.#slots.get(plan.key)?.isKeptOpen) this.keepOpen(plan).catch((error) => log.error(messageOf(error)));
  }

  /** Drains and closes the volumes that `isWanted` rejects. */
  async closeUnless(isWanted: (plan: VolumePlan, isKeptOpen: boolean) => boolean): Promise<void> {
    const closeSlot = async (slot: Slot) => {
      slot.isKeptOpen = false;
      clearTimeout(slot.timer);
      if (slot.volume === undefined) await slot.opening?.catch(() => {});
      const volumes = [...slot.displaced, ...(slot.volume === undefined ? [] : [slot.volume])];
      if (volumes.length === 0) this.#whenClosed(slot);
      await Promise.all(volumes.map((volume) => this.#close(slot, volume)));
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
