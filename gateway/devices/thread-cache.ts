import { Budget, type SharedBudget } from '../../cache/budget.js';
import { CacheStore } from '../../cache/store.js';
import type { VolumeCache } from '../../cache/volume-cache.js';
import { reactor } from '../io/reactor.js';

export type CacheMode = 'off' | 'writethrough' | 'writeback';

const TICK_MS = 100;

/** A worker's share of the object cache, and the timer that drives it while any volume uses it. */
export class ThreadCache {
  readonly #budget: Budget;
  readonly #volumes = new Set<VolumeCache>();
  #store: CacheStore | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(budget: SharedBudget, threadIndex: number) {
    this.#budget = new Budget(budget, threadIndex);
  }

  get store(): CacheStore {
    this.#store ??= new CacheStore(this.#budget, reactor);
    return this.#store;
  }

  add(volume: VolumeCache): void {
    this.#volumes.add(volume);
    this.#timer ??= setInterval(() => this.#tick(), TICK_MS).unref();
  }

  remove(volume: VolumeCache): void {
    this.#volumes.delete(volume);
  }

  #tick(): void {
    for (const volume of this.#volumes) volume.tick();
    this.store.rebalance();
    if (this.#volumes.size > 0 || this.store.pool.usedPages > 0) return;
    this.#budget.announce({ bytes: 0, victimAgeMs: 0, victimWasReused: false });
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
