import { MIB, PAGE_BYTES } from '../native/memory.js';
import type { CachedObject } from './cached-object.js';
import { CacheCounter, type Completion, Countdown } from './contracts.js';
import type { Journal } from './journal.js';
import type { Loader } from './loader.js';
import type { CacheStore } from './store.js';
import { countDirtyRuns, takeDirtyRuns, type WriteRun } from './write-batch.js';

/** A flush must finish well inside the 30 s that the kernel's NBD client allows. */
const MAX_VOLUME_DIRTY_BYTES = 256 * MIB;
const MAX_DIRTY_AGE_MS = 1000;
const RETRY_DELAY_MS = 1000;
const WRITE_DEPTH = 32;
/** While readers wait for the backing, write-out leaves most of its queue to them. */
const WRITE_DEPTH_BESIDE_READS = 4;
const MAX_WRITING_BYTES = 32 * MIB;
/** With a separate dirty run in one of this many slots, rewriting the object beats writing the runs. */
const BRIDGE_SLOTS_PER_RUN = 32;
const MAX_BRIDGE_LOADS = 4;

/** An object with unsaved pages. One batch of it is written at a time, so batches land in order. */
interface Job {
  object: CachedObject;
  /** Whether it has dirty pages that no batch has taken, and since when. */
  isDirty: boolean;
  dirtySinceMs: number;
  /** Defined while a batch is under way. */
  batchWaiters: Completion[] | undefined;
  nextBatchWaiters: Completion[];
}

/** Writes one volume's dirty pages to the backing: when they are old, many, or asked for. */
export class WriteBack {
  /** The failure of the latest batch, or 0. */
  failingErrno = 0;
  /** While above zero, clean pages may be out of date and are not written again. */
  bridgeBans = 0;
  readonly #store: CacheStore;
  readonly #ownLimitBytes: number;
  readonly #jobs = new Map<CachedObject, Job>();
  /** Dirty jobs without a batch under way: those that somebody waits for, and the rest, oldest first. */
  readonly #urgent = new Set<Job>();
  readonly #idle = new Set<Job>();
  readonly #queuedRuns: { run: WriteRun; done: Completion }[] = [];
  #writingRuns = 0;
  #writingBytes = 0;
  #bridgeLoads = 0;
  #unreportedErrno = 0;
  #retryAtMs = 0;
  #isPumping = false;

  constructor(
    private readonly loader: Loader,
    private readonly journal: Journal | undefined,
    private readonly onProgress: (errno: number) => void,
  ) {
    this.#store = loader.index.store;
    this.#ownLimitBytes = Math.min(this.#store.budget.limitBytes / 2, MAX_VOLUME_DIRTY_BYTES);
  }

  get #limitBytes(): number {
    return Math.min(this.#ownLimitBytes, this.journal?.limitBytes ?? Infinity);
  }

  get #dirtyBytes(): number {
    return this.loader.index.counters[CacheCounter.DIRTY_BYTES] as number;
  }

  /** Whether writers must wait. A clean volume never does, so one stalled volume cannot stop the others. */
  get isFull(): boolean {
    const { budget } = this.#store;
    return this.#dirtyBytes > 0 && (this.#dirtyBytes >= this.#limitBytes || budget.dirtyBytes >= budget.limitBytes / 2);
  }

  noteDirty(object: CachedObject): void {
    let job = this.#jobs.get(object);
    if (job === undefined) {
      job = { object, isDirty: false, dirtySinceMs: 0, batchWaiters: undefined, nextBatchWaiters: [] };
      this.#jobs.set(object, job);
    }
    if (!job.isDirty) {
      job.isDirty = true;
      job.dirtySinceMs = this.#store.clock.nowMs;
      this.#queue(job);
    }
  }

  /** Completes once everything now unsaved in these objects is in the backing. */
  drain(objects: Iterable<CachedObject> | 'all', done: Completion): void {
    const countdown = new Countdown(done);
    for (const object of objects === 'all' ? this.#jobs.keys() : objects) {
      const job = this.#jobs.get(object);
      if (job === undefined) continue;
      (job.isDirty ? job.nextBatchWaiters : (job.batchWaiters as Completion[])).push(countdown.add());
      this.#queue(job);
    }
    this.pump();
    countdown.complete(0);
  }

  /** The first failure since the last call, which a flush must report even if a retry has succeeded. */
  takeUnreportedErrno(): number {
    const errno = this.#unreportedErrno;
    this.#unreportedErrno = 0;
    return errno;
  }

  /** Fails the runs that were not sent yet. */
  cancelQueued(errno: number): void {
    for (const { run, done } of this.#queuedRuns.splice(0)) {
      run.finish(errno);
      done.complete(errno);
    }
  }

  /** Starts as much write-out as is due and fits. */
  pump(): void {
    if (this.#isPumping) return;
    this.#isPumping = true;
    while (this.#hasRoomToWrite) {
      const queued = this.#queuedRuns.shift();
      if (queued !== undefined) {
        this.#write(queued.run, queued.done);
        continue;
      }
      const job = this.#bridgeLoads < MAX_BRIDGE_LOADS ? this.#nextDueJob() : undefined;
      if (job === undefined) break;
      this.#startBatch(job);
    }
    this.#isPumping = false;
  }

  get #hasRoomToWrite(): boolean {
    const areReadersWaiting = this.loader.loadingBytes > 0 && this.#bridgeLoads === 0;
    const depth = areReadersWaiting ? WRITE_DEPTH_BESIDE_READS : WRITE_DEPTH;
    return this.#writingRuns < depth && this.#writingBytes < MAX_WRITING_BYTES;
  }

  #queue(job: Job): void {
    if (job.batchWaiters !== undefined) return;
    if (job.nextBatchWaiters.length === 0) {
      this.#idle.add(job);
    } else {
      this.#idle.delete(job);
      this.#urgent.add(job);
    }
  }

  #nextDueJob(): Job | undefined {
    if (this.#urgent.size > 0) return this.#urgent.values().next().value;
    const { nowMs } = this.#store.clock;
    if (this.#idle.size === 0 || nowMs < this.#retryAtMs) return undefined;
    const oldest = this.#idle.values().next().value as Job;
    const isCrowded = this.#dirtyBytes >= this.#limitBytes * 0.75 || this.isFull;
    return isCrowded || nowMs - oldest.dirtySinceMs >= MAX_DIRTY_AGE_MS ? oldest : undefined;
  }

  #startBatch(job: Job): void {
    this.#urgent.delete(job);
    this.#idle.delete(job);
    job.batchWaiters = [];
    const { object } = job;
    const slotCount = this.#store.objectBytes / PAGE_BYTES;
    const length = Math.min(this.#store.objectBytes, this.loader.backing.sizeBytes - object.offset);
    const isScattered = countDirtyRuns(object, slotCount) > Math.max(1, slotCount / BRIDGE_SLOTS_PER_RUN);
    if (!isScattered || this.bridgeBans > 0 || length <= 0) {
      this.#queueRuns(job, false);
      return;
    }
    this.#bridgeLoads++;
    // If this read fails, the gaps stay absent and the runs are written one by one.
    const complete = () => {
      this.#bridgeLoads--;
      this.#queueRuns(job, this.bridgeBans === 0);
      this.pump();
    };
    this.loader.load(object.offset, length, new Countdown({ complete }));
  }

  #queueRuns(job: Job, bridge: boolean): void {
    job.isDirty = false;
    job.batchWaiters = job.nextBatchWaiters;
    job.nextBatchWaiters = [];
    const countdown = new Countdown({ complete: (errno) => this.#finishBatch(job, errno) });
    for (const run of takeDirtyRuns(this.#store, job.object, bridge)) {
      this.#queuedRuns.push({ run, done: countdown.add() });
    }
    countdown.complete(0);
  }

  #write(run: WriteRun, done: Completion): void {
    this.#writingRuns++;
    this.#writingBytes += run.length;
    run.write(this.loader.backing, this.journal, {
      complete: (errno) => {
        this.#writingRuns--;
        this.#writingBytes -= run.length;
        done.complete(errno);
        this.pump();
      },
    });
  }

  #finishBatch(job: Job, errno: number): void {
    const waiters = job.batchWaiters as Completion[];
    job.batchWaiters = undefined;
    this.failingErrno = errno;
    if (errno !== 0) {
      this.#unreportedErrno ||= errno;
      this.#retryAtMs = this.#store.clock.nowMs + RETRY_DELAY_MS;
      job.isDirty ||= job.object.unsavedCount > 0;
    }
    if (job.isDirty) this.#queue(job);
    else this.#jobs.delete(job.object);
    for (const waiter of waiters) waiter.complete(errno);
    this.onProgress(errno);
  }
}
