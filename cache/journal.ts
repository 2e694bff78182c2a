import type { Crc32c } from '../native/crc32c.js';
import { type Address, viewOf } from '../native/ffi.js';
import { libc } from '../native/libc.js';
import { PAGE_BYTES, setUint64LE } from '../native/memory.js';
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
  readonly #words: Int32Array;
  /** By the number of the page in its volume. */
  readonly #slots = new Map<number, number>();
  readonly #freeSlots: number[] = [];
  #chunkCount = 0;
  #sequence = 0;

  constructor(
    private readonly memory: JournalMemory,
    private readonly crc32c: Crc32c,
  ) {
    const { buffer } = viewOf(memory.address, MAX_JOURNAL_BYTES);
    this.#view = new DataView(buffer);
    this.#words = new Int32Array(buffer);
    writeHeader(memory.address, memory.id);
  }

  /** Stores a word, after all earlier stores and before all later ones. */
  #commit(at: number, word: number): void {
    Atomics.store(this.#words, at / 4, word);
  }

  /** Whether `keep` may now be called that many times. */
  makeRoom(pageCount: number): boolean {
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

  /** Copies the page at `address`, which is the volume's at `offset`. */
  keep(offset: number, address: Address): void {
    const view = this.#view;
    const slot = this.#freeSlots.pop() as number;
    const entry = entryAt(slot);
    libc.memcpy(this.memory.address + dataAt(slot), address, PAGE_BYTES);
    setUint64LE(view, entry + Entry.OFFSET, offset);
    setUint64LE(view, entry + Entry.SEQUENCE, ++this.#sequence);
    view.setUint32(entry + Entry.CHECKSUM, this.crc32c(seedOf(view, entry), address, PAGE_BYTES), true);
    this.#commit(entry + Entry.STATE, SlotState.KEPT);
    const outdated = this.#slots.get(offset / PAGE_BYTES);
    this.#slots.set(offset / PAGE_BYTES, slot);
    if (outdated !== undefined) this.#free(outdated);
  }

  /** The backing has the page. Its copy must go now, or a replay would undo a later zeroing. */
  release(offset: number): void {
    this.#free(this.#slots.get(offset / PAGE_BYTES) as number);
    this.#slots.delete(offset / PAGE_BYTES);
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
