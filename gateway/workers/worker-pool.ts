import { createSharedBudget, type SharedBudget } from '../../cache/budget.js';
import type { Tenant } from './tenants.js';
import { WorkerHandle } from './worker-handle.js';

export interface WorkerLimits {
  /** For any volume. */
  workers: number;
  /** On top of those, for one volume each that gains by having a worker to itself. */
  spareWorkers: number;
}

export interface Placement extends Tenant {
  readonly worker: WorkerHandle;
}

export interface Wishes {
  /** Taken if it is alive and answers. */
  preferred?: WorkerHandle | undefined;
  wantsOwnWorker?: boolean;
}

const isAlive = (worker: WorkerHandle | undefined): worker is WorkerHandle => worker !== undefined && !worker.hasEnded;

/** The worker threads, started as volumes need them. They share one cache budget. */
export class WorkerPool {
  readonly #budget: SharedBudget;
  readonly #limits: WorkerLimits;
  /** The shared workers, the spare ones, and a last resort that never blocks, for when all shared ones are stuck. */
  readonly #slots: (WorkerHandle | undefined)[];

  constructor(limits: WorkerLimits, cacheSizeBytes: number) {
    this.#limits = limits;
    this.#slots = Array.from({ length: limits.workers + limits.spareWorkers + 1 });
    this.#budget = createSharedBudget(cacheSizeBytes, this.#slots.length);
  }

  get running(): WorkerHandle[] {
    return this.#slots.filter(isAlive);
  }

  /** Finds a worker for a volume or a mount, which must `leave` it in the end. */
  async place({ preferred, wantsOwnWorker = false }: Wishes = {}): Promise<Placement> {
    for (;;) {
      const worker = isAlive(preferred) && !preferred.tenants.isStuck ? preferred : this.#choose(wantsOwnWorker);
      const tenant = await worker.tenants.admit(worker !== this.#slots.at(-1));
      if (tenant !== undefined) return { ...tenant, worker };
    }
  }

  #choose(wantsOwnWorker: boolean): WorkerHandle {
    const { workers, spareWorkers } = this.#limits;
    const lastResort = workers + spareWorkers;
    const own = wantsOwnWorker ? this.#unused(workers, lastResort) : undefined;
    const [leastLoaded] = this.#answering(0, workers).sort((a, b) => a.tenants.count - b.tenants.count);
    return own ?? this.#unused(0, workers) ?? leastLoaded ?? this.#answering(lastResort)[0] ?? this.#start(lastResort);
  }

  #answering(firstIndex: number, endIndex?: number): WorkerHandle[] {
    return this.#slots
      .slice(firstIndex, endIndex)
      .filter(isAlive)
      .filter(({ tenants }) => !tenants.isStuck);
  }

  /** An idle worker of these slots, or else a new one. */
  #unused(firstIndex: number, endIndex: number): WorkerHandle | undefined {
    const idle = this.#answering(firstIndex, endIndex).find(({ tenants }) => tenants.count === 0);
    const freeIndex = this.#slots.findIndex(
      (worker, index) => index >= firstIndex && index < endIndex && !isAlive(worker),
    );
    return idle ?? (freeIndex < 0 ? undefined : this.#start(freeIndex));
  }

  #start(threadIndex: number): WorkerHandle {
    const worker = new WorkerHandle({ budget: this.#budget, threadIndex });
    this.#slots[threadIndex] = worker;
    return worker;
  }

  async stop(): Promise<void> {
    await Promise.all(this.running.map((worker) => worker.stop()));
  }
}
