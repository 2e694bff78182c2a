import { LRUCache } from 'lru-cache';
import { MIB, PAGE_BYTES } from '../native/memory.js';
import type { Budget, Shortage } from './budget.js';
import type { CachedObject } from './cached-object.js';
import type { Clock } from './contracts.js';
import { PagePool, PageState } from './page-pool.js';
import { RecentUses } from './recent-uses.js';

/** The default size of a RADOS object, and the most that one page can index. */
const OBJECT_BYTES = 4 * MIB;
/** A request is large from this share of an object on: 256 KiB. */
const LARGE_REQUESTS_PER_OBJECT = 16;
const MAX_SCAN_RESERVE_BYTES = 96 * MIB;
/** Memory moves to another thread only for data this much fresher, so that it does not go back and forth. */
const GIVE_WAY_AGE_FACTOR = 2;
const GIVE_WAY_MIN_AGE_MS = 200;

const unboundedList = () =>
  new LRUCache<CachedObject, true>({ maxSize: Number.MAX_SAFE_INTEGER, sizeCalculation: () => 1 });

/**
 * The cache memory of one thread, and the choice of what to evict from it, across all its volumes.
 *
 * Objects that were only streamed through, or only written, wait in one LRU list, and those read at
 * random or twice in another. The first list is evicted first, so a scan cannot flush the working set.
 * Every object with a clean page is listed; dirty and loading pages cannot be evicted.
 */
export class CacheStore {
  readonly pool: PagePool;
  /** What scanned objects may keep against reused ones: the room that read-ahead works in. */
  readonly scanReserveBytes: number;
  readonly recentUses: RecentUses;
  readonly #scanned = unboundedList();
  readonly #reused = unboundedList();
  /** Keys of scanned objects lately evicted. One that comes back is reused after all. */
  readonly #evicted: LRUCache<string, true>;
  #scannedBytes = 0;
  readonly #shortage: Shortage = { bytes: 0, victimAgeMs: 0, victimWasReused: false };

  constructor(
    readonly budget: Budget,
    readonly clock: Clock,
    readonly objectBytes = OBJECT_BYTES,
  ) {
    this.pool = new PagePool(budget);
    this.scanReserveBytes = Math.min(budget.limitBytes / 8, MAX_SCAN_RESERVE_BYTES);
    const largeBytes = Math.max(objectBytes / LARGE_REQUESTS_PER_OBJECT, 2 * PAGE_BYTES);
    this.recentUses = new RecentUses(largeBytes, budget.limitBytes);
    this.#evicted = new LRUCache({ max: Math.ceil(budget.limitBytes / objectBytes / 2) + 1 });
  }

  welcome(object: CachedObject): void {
    object.isReused = this.#evicted.size > 0 && this.#evicted.delete(object.key);
  }

  /** Lists the object as the most recently used of its kind. */
  touch(object: CachedObject): void {
    const list = object.isReused ? this.#reused : this.#scanned;
    if (list.get(object) === undefined) list.set(object, true);
    object.lastUsedMs = this.clock.nowMs;
  }

  recordRead(object: CachedObject, length: number, isRandom: boolean): void {
    if (!object.isReused) {
      object.servedBytes += length;
      if (isRandom || object.servedBytes > object.pageCount * PAGE_BYTES) {
        this.#scanned.delete(object);
        this.#scannedBytes -= object.pageCount * PAGE_BYTES;
        object.isReused = true;
      }
    }
    this.touch(object);
  }

  unlist(object: CachedObject): void {
    (object.isReused ? this.#reused : this.#scanned).delete(object);
  }

  countPages(object: CachedObject, change: number): void {
    if (!object.isReused) this.#scannedBytes += change * PAGE_BYTES;
  }

  /** Evicting leaves up to an object's worth of room, which is no sign that the cache has any to spare. */
  hasUnusedRoom(bytes: number): boolean {
    return this.pool.roomBytes >= bytes + this.objectBytes;
  }

  /** Evicts until `bytes` fit, or nothing is left to evict. */
  makeRoom(bytes: number): void {
    while (this.pool.roomBytes < bytes) {
      const victim = this.#nextVictim();
      // Without room even for read-ahead, this thread's claim beats anybody's.
      const isStarved = victim === undefined || (!victim.isReused && this.#scannedBytes <= this.scanReserveBytes);
      this.#shortage.victimWasReused = isStarved || victim.isReused;
      this.#shortage.victimAgeMs = isStarved ? 0 : this.clock.nowMs - victim.lastUsedMs;
      this.#shortage.bytes += victim === undefined ? bytes : victim.pageCount * PAGE_BYTES;
      if (victim === undefined) return;
      this.#evict(victim);
    }
  }

  /** Call a few times a second: repays an overdraft, and gives memory to threads that need it more. */
  rebalance(): void {
    this.makeRoom(0);
    this.#giveBackUntil(this.pool.usedPages === 0 ? Infinity : 0, () => true);
    this.budget.announce(this.#shortage);
    this.#shortage.bytes = 0;
    for (const shortage of this.budget.shortagesOfOthers()) {
      const wantedBytes = Math.min(2 * shortage.bytes, this.budget.limitBytes / 8);
      while (this.pool.roomBytes < wantedBytes) {
        const victim = this.#nextVictim();
        if (victim === undefined || !this.#shouldGiveWay(victim, shortage)) break;
        this.#evict(victim);
      }
      if (this.pool.roomBytes >= wantedBytes / 2)
        this.#giveBackUntil(wantedBytes, (victim) => this.#shouldGiveWay(victim, shortage));
    }
  }

  /** Where the system's pages are larger than the cache's, free ones can go only once their neighbours are evicted. */
  #giveBackUntil(freeBytes: number, mayEvict: (victim: CachedObject) => boolean): void {
    let hasVictims = true;
    // Each attempt looks through all free pages, so the batches double.
    for (let batchCount = 1; ; batchCount *= 2) {
      this.pool.shrink(freeBytes - this.budget.freeBytes);
      if (!hasVictims || this.budget.freeBytes >= freeBytes || this.pool.idleBytes === 0) return;
      for (let count = 0; count < batchCount && hasVictims; count++) {
        const victim = this.#nextVictim();
        if (victim !== undefined && mayEvict(victim)) this.#evict(victim);
        else hasVictims = false;
      }
    }
  }

  #shouldGiveWay(victim: CachedObject, { victimAgeMs, victimWasReused }: Shortage): boolean {
    if (victim.isReused && !victimWasReused) return false;
    const isIdleFor = (ageMs: number) => this.clock.nowMs - victim.lastUsedMs > ageMs + GIVE_WAY_MIN_AGE_MS;
    if (!victim.isReused && victimWasReused) return this.#scannedBytes > this.scanReserveBytes || isIdleFor(0);
    return victimAgeMs === 0 ? this.#holdsPlenty || isIdleFor(0) : isIdleFor(GIVE_WAY_AGE_FACTOR * victimAgeMs);
  }

  get #holdsPlenty(): boolean {
    return this.pool.usedPages * PAGE_BYTES > 2 * this.scanReserveBytes;
  }

  #nextVictim(): CachedObject | undefined {
    const preferScanned = this.#scannedBytes > this.scanReserveBytes || this.#reused.size === 0;
    const list = preferScanned && this.#scanned.size > 0 ? this.#scanned : this.#reused;
    return list.rkeys().next().value ?? undefined;
  }

  #evict(object: CachedObject): void {
    if (!object.isReused) this.#evicted.set(object.key, true);
    this.unlist(object);
    object.servedBytes = 0;
    object.forget(0, this.objectBytes / PAGE_BYTES, PageState.CLEAN, PageState.CLEAN);
  }
}
