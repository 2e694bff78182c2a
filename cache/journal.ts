import type { Crc32c } from '../native/crc32c.js';
import type { Address } from '../native/ffi.js';
import { libc } from '../native/libc.js';
import { dataViewOf, PAGE_BYTES, setUint64LE } from '../native/memory.js';
import {
  CHUNK_COUNT_AT,
  dataAt,
  Entry,
  encodeChunkCount,
  entryAt,
  journalBytes,
  SLOTS_PER_CHUNK,
  SlotState,
  seedOf,
  writeHeader,
} from './journal-format.js';
import { NO_SLOT, SlotTable } from './slot-table.js';

/** Room for the most that a volume may have unsaved, and for the largest write on top of that. */
const MAX_CHUNKS = 640;
export const MAX_JOURNAL_BYTES = journalBytes(MAX_CHUNKS);
/** Freeing memory takes time, which the thread's other volumes wait for. */
const CHUNKS_PER_SHRINK = 32;

/** Memory that outlives the process. Its address stays as it grows, up to `MAX_JOURNAL_BYTES`. */
export interface JournalMemory {
  /** A UUID. */
  readonly id: string;
  /** The first page can be used from the start. */
  readonly address: Address;
  /** Whether somebody has removed it, so that no later process would find it. */
  readonly isRemoved: boolean;
  /** False if the host has no room. It never waits. */
  grow(sizeBytes: number): boolean;
  shrink(sizeBytes: number): void;
}

/**
 * A copy of each page that the backing lacks. It is whole whatever instruction the process is killed at: a slot counts
 * only from the one store that sets its state, and a page's old slot is freed only after that.
 */
export class Journal {
  /** How much may be unsaved, so that most writes find room. There is no limit while the host has given all it was asked. */
  limitBytes = Infinity;
  readonly #view: DataView;
  /** By the number of the page in its volume. */
  readonly #slots = new SlotTable(MAX_CHUNKS * SLOTS_PER_CHUNK);
  readonly #freeSlots: number[] = [];
  readonly #outdatedSlots: number[] = [];
  #chunkCount = 0;
  #sequence = 0;

  constructor(
    private readonly memory: JournalMemory,
    private readonly crc32c: Crc32c,
  ) {
    this.#view = dataViewOf(memory.address, MAX_JOURNAL_BYTES);
    writeHeader(memory.address, memory.id);
  }

  /** One aligned store. It needs no fence: only a later process reads it, and a kill falls between two instructions. */
  #commit(at: number, word: number): void {
    this.#view.setInt32(at, word, true);
  }

  /** Whether `keep` may now be given that many pages. */
  makeRoom(pageCount: number): boolean {
    if (this.memory.isRemoved) return false;
    while (this.#freeSlots.length < pageCount) if (!this.#addChunk()) return false;
    return true;
  }

  #addChunk(): boolean {
    const firstSlot = this.#chunkCount * SLOTS_PER_CHUNK;
    const hasGrown = this.#chunkCount < MAX_CHUNKS && this.memory.grow(journalBytes(this.#chunkCount + 1));
    this.limitBytes = hasGrown ? Infinity : firstSlot * PAGE_BYTES * 0.75;
    if (!hasGrown) return false;
    for (let slot = firstSlot + SLOTS_PER_CHUNK - 1; slot >= firstSlot; slot--) this.#free(slot);
    this.#commit(CHUNK_COUNT_AT, encodeChunkCount(++this.#chunkCount));
    return true;
  }

  #free(slot: number): void {
    this.#commit(entryAt(slot) + Entry.STATE, SlotState.FREE);
    this.#freeSlots.push(slot);
  }

  /** Copies whole pages from `address`, which are the volume's from `offset` on. Of a single one, only a part may count. */
  keep(offset: number, pageCount: number, address: Address, knownStart = 0, knownEnd = PAGE_BYTES): void {
    const free = this.#freeSlots;
    const first = free.length - 1;
    // Neighbouring slots are filled by one copy, since each costs a call into C.
    for (let start = 0, end = 1; start < pageCount; start = end++) {
      const target = dataAt(free[first - start] as number);
      while (end < pageCount && dataAt(free[first - end] as number) === target + (end - start) * PAGE_BYTES) end++;
      libc.memcpy(this.memory.address + target, address + start * PAGE_BYTES, (end - start) * PAGE_BYTES);
    }
    const outdated = this.#outdatedSlots;
    for (let at = 0; at < pageCount * PAGE_BYTES; at += PAGE_BYTES) {
      const slot = free.pop() as number;
      const page = (offset + at) / PAGE_BYTES;
      this.#writeEntry(entryAt(slot), offset + at, address + at, knownStart, knownEnd);
      const old = this.#slots.remove(page);
      if (old !== NO_SLOT) outdated.push(old);
      this.#slots.add(page, slot);
    }
    // Backwards, so that they are taken again as neighbours.
    while (outdated.length > 0) this.#free(outdated.pop() as number);
  }

  #writeEntry(entry: number, offset: number, address: Address, knownStart: number, knownEnd: number): void {
    const view = this.#view;
    setUint64LE(view, entry + Entry.OFFSET, offset);
    setUint64LE(view, entry + Entry.SEQUENCE, ++this.#sequence);
    view.setUint16(entry + Entry.HEAD_GAP, knownStart, true);
    view.setUint16(entry + Entry.TAIL_GAP, PAGE_BYTES - knownEnd, true);
    view.setUint32(entry + Entry.CHECKSUM, this.crc32c(seedOf(view, entry), address, PAGE_BYTES), true);
    this.#commit(entry + Entry.STATE, SlotState.KEPT);
  }

  /** The backing has the page. Its copy must go now, or a replay would undo a later zeroing. */
  release(offset: number): void {
    const slot = this.#slots.remove(offset / PAGE_BYTES);
    if (slot === NO_SLOT) throw new Error('an unsaved page was not in the journal');
    this.#free(slot);
  }

  /** Gives some memory back, if no page is kept. */
  shrink(): void {
    if (this.#slots.size > 0) return;
    this.limitBytes = Infinity;
    if (this.#chunkCount === 0) return;
    this.#chunkCount = Math.max(0, this.#chunkCount - CHUNKS_PER_SHRINK);
    this.#commit(CHUNK_COUNT_AT, encodeChunkCount(this.#chunkCount));
    this.memory.shrink(journalBytes(this.#chunkCount));
    this.#freeSlots.length = 0;
    for (let slot = this.#chunkCount * SLOTS_PER_CHUNK - 1; slot >= 0; slot--) this.#freeSlots.push(slot);
  }
}
