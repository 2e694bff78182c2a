/**
 * The layout of a journal, and how one is read back. docs/write-back.md describes it for good.
 *
 *   header page | table page, 128 data pages | table page, 128 data pages | ...
 *
 * It is no ring but a set of slots, each with a copy of one page that the backing lacks. So it never holds more than
 * is unsaved, however often that is overwritten and in whatever order it is saved.
 */
import { setImmediate as letOthersRun } from 'node:timers/promises';
import type { Crc32c } from '../native/crc32c.js';
import { type Address, viewOf } from '../native/ffi.js';
import { getUint64LE, PAGE_BYTES } from '../native/memory.js';

const MAGIC = 'BGJOURNL';
const FORMAT = 2;
/** It has whole pages only, and so no gaps in its entries. */
const OLDEST_FORMAT = 1;
const Header = { MAGIC: 0, FORMAT: 8, CHUNK_COUNT: 12, ID: 16, END: 52 } as const;
export const CHUNK_COUNT_AT = Header.CHUNK_COUNT;

export const Entry = {
  STATE: 0,
  CHECKSUM: 4,
  OFFSET: 8,
  SEQUENCE: 16,
  HEAD_GAP: 24,
  TAIL_GAP: 26,
  END: 28,
  BYTES: 32,
} as const;
/** "free" and "kept". Neither is zero, so that a table that was wiped does not pass for an empty one. */
export const SlotState = { FREE: 0x65657266, KEPT: 0x7470656b } as const;

export const SLOTS_PER_CHUNK = PAGE_BYTES / Entry.BYTES;
const CHUNK_BYTES = (1 + SLOTS_PER_CHUNK) * PAGE_BYTES;
const CHUNKS_PER_TURN = 16;

export const journalBytes = (chunkCount: number) => PAGE_BYTES + chunkCount * CHUNK_BYTES;
const tableAt = (slot: number) => journalBytes(Math.floor(slot / SLOTS_PER_CHUNK));
export const entryAt = (slot: number) => tableAt(slot) + (slot % SLOTS_PER_CHUNK) * Entry.BYTES;
export const dataAt = (slot: number) => tableAt(slot) + (1 + (slot % SLOTS_PER_CHUNK)) * PAGE_BYTES;

/** With its complement, in one word: a single store changes it, and a damaged count cannot hide slots. */
export const encodeChunkCount = (count: number) => count | (~count << 16);

/** Starts a page's checksum, which thus covers the journal's id and the page's entry too. */
export function seedOf(view: DataView, entry: number, entryEnd: number = Entry.END): number {
  let seed = view.getUint32(Header.ID, true);
  for (let at = Entry.OFFSET; at < entryEnd; at += 4) seed ^= view.getUint32(entry + at, true);
  return seed >>> 0;
}

/** `id` is a UUID. */
export function writeHeader(address: Address, id: string): void {
  const header = viewOf(address, Header.END);
  header.write(MAGIC, Header.MAGIC);
  header.writeUInt32LE(FORMAT, Header.FORMAT);
  header.writeInt32LE(encodeChunkCount(0), Header.CHUNK_COUNT);
  header.write(id, Header.ID);
}

export interface JournalBytes {
  readonly address: Address;
  readonly sizeBytes: number;
}

/** What the journal has of one page: all of it, or a part. */
export interface KeptPage {
  offset: number;
  length: number;
  address: Address;
  sequence: number;
}

function readHeader({ address, sizeBytes }: JournalBytes, id: string): { format: number; chunkCount: number } {
  if (sizeBytes < PAGE_BYTES) throw new Error('it is cut short');
  const header = viewOf(address, Header.END);
  if (header.toString('latin1', Header.MAGIC, Header.FORMAT) !== MAGIC) throw new Error('its header is damaged');
  const format = header.readUInt32LE(Header.FORMAT);
  if (format < OLDEST_FORMAT || format > FORMAT)
    throw new Error(`it has format ${format}, which this release cannot read`);
  if (header.toString('latin1', Header.ID) !== id) throw new Error('it is that of another gateway or image');
  const count = header.readUInt16LE(Header.CHUNK_COUNT);
  if (header.readInt32LE(Header.CHUNK_COUNT) !== encodeChunkCount(count)) throw new Error('its header is damaged');
  if (sizeBytes < journalBytes(count)) throw new Error('it is cut short');
  return { format, chunkCount: count };
}

/** The latest copy of each page, in the volume's order. Rejects with the reason unless the journal is whole. */
export async function readJournal(journal: JournalBytes, id: string, crc32c: Crc32c): Promise<KeptPage[]> {
  const { format, chunkCount } = readHeader(journal, id);
  const hasGaps = format > OLDEST_FORMAT;
  const view = new DataView(viewOf(journal.address, journalBytes(chunkCount)).buffer);
  const pages = new Map<number, KeptPage>();
  for (let slot = 0; slot < chunkCount * SLOTS_PER_CHUNK; slot++) {
    if ((slot + 1) % (CHUNKS_PER_TURN * SLOTS_PER_CHUNK) === 0) await letOthersRun();
    const entry = entryAt(slot);
    const state = view.getUint32(entry + Entry.STATE, true);
    if (state === SlotState.FREE) continue;
    const address = journal.address + dataAt(slot);
    const seed = seedOf(view, entry, hasGaps ? Entry.END : Entry.HEAD_GAP);
    const isIntact = crc32c(seed, address, PAGE_BYTES) === view.getUint32(entry + Entry.CHECKSUM, true);
    if (state !== SlotState.KEPT || !isIntact) throw new Error(`its slot ${slot} is damaged`);
    const offset = getUint64LE(view, entry + Entry.OFFSET);
    const sequence = getUint64LE(view, entry + Entry.SEQUENCE);
    if (sequence <= (pages.get(offset)?.sequence ?? 0)) continue;
    const gapAt = (field: number) => (hasGaps ? view.getUint16(entry + field, true) : 0);
    const start = gapAt(Entry.HEAD_GAP);
    const length = PAGE_BYTES - start - gapAt(Entry.TAIL_GAP);
    pages.set(offset, { offset: offset + start, length, address: address + start, sequence });
  }
  return [...pages.values()].sort((a, b) => a.offset - b.offset);
}
