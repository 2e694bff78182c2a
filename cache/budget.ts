import { KIB, PAGE_BYTES } from '../native/memory.js';

/** What each page costs beyond its data: a reference count, a state, its known bytes and a place in a free list. */
const BOOKKEEPING_BYTES_PER_PAGE = 20;

const Field = { HELD_KIB: 0, DIRTY_KIB: 1, WANTED_KIB: 2, VICTIM_AGE_MS: 3, VICTIM_WAS_REUSED: 4 } as const;
/** One cache line per row, so that threads do not slow each other down. Row 0 holds the totals. */
const ROW_FIELDS = 16;

/** What a thread lately had to evict for lack of room. */
export interface Shortage {
  bytes: number;
  victimAgeMs: number;
  victimWasReused: boolean;
}

export interface SharedBudget {
  sizeBytes: number;
  ledger: SharedArrayBuffer;
}

export function createSharedBudget(sizeBytes: number, threadCount: number): SharedBudget {
  return { sizeBytes, ledger: new SharedArrayBuffer((threadCount + 1) * ROW_FIELDS * 4) };
}

/** One thread's account with the cache budget that the whole process shares. Amounts are whole KiB. */
export class Budget {
  readonly limitBytes: number;
  readonly #ledger: Int32Array;
  readonly #row: number;

  constructor({ sizeBytes, ledger }: SharedBudget, threadIndex: number) {
    this.limitBytes = Math.floor(sizeBytes / (PAGE_BYTES + BOOKKEEPING_BYTES_PER_PAGE)) * PAGE_BYTES;
    this.#ledger = new Int32Array(ledger);
    this.#row = (threadIndex + 1) * ROW_FIELDS;
  }

  /** Negative while requests in flight hold more than the budget allows. */
  get freeBytes(): number {
    return this.limitBytes - Atomics.load(this.#ledger, Field.HELD_KIB) * KIB;
  }

  get dirtyBytes(): number {
    return Atomics.load(this.#ledger, Field.DIRTY_KIB) * KIB;
  }

  addHeld(bytes: number): void {
    this.#add(Field.HELD_KIB, bytes);
  }

  addDirty(bytes: number): void {
    this.#add(Field.DIRTY_KIB, bytes);
  }

  #add(field: number, bytes: number): void {
    Atomics.add(this.#ledger, field, bytes / KIB);
    Atomics.add(this.#ledger, this.#row + field, bytes / KIB);
  }

  announce({ bytes, victimAgeMs, victimWasReused }: Shortage): void {
    Atomics.store(this.#ledger, this.#row + Field.VICTIM_AGE_MS, Math.min(victimAgeMs, 2 ** 30));
    Atomics.store(this.#ledger, this.#row + Field.VICTIM_WAS_REUSED, Number(victimWasReused));
    Atomics.store(this.#ledger, this.#row + Field.WANTED_KIB, bytes / KIB);
  }

  shortagesOfOthers(): Shortage[] {
    const shortages: Shortage[] = [];
    for (let row = ROW_FIELDS; row < this.#ledger.length; row += ROW_FIELDS) {
      const bytes = Atomics.load(this.#ledger, row + Field.WANTED_KIB) * KIB;
      if (row === this.#row || bytes === 0) continue;
      const victimAgeMs = Atomics.load(this.#ledger, row + Field.VICTIM_AGE_MS);
      const victimWasReused = Atomics.load(this.#ledger, row + Field.VICTIM_WAS_REUSED) === 1;
      shortages.push({ bytes, victimAgeMs, victimWasReused });
    }
    return shortages;
  }

  /** Cancels the account of a thread that has ended. */
  writeOff(): void {
    for (const field of [Field.HELD_KIB, Field.DIRTY_KIB]) {
      this.#add(field, -Atomics.load(this.#ledger, this.#row + field) * KIB);
    }
    Atomics.store(this.#ledger, this.#row + Field.WANTED_KIB, 0);
  }
}
