import type { Address } from '../native/ffi.js';
import { libc } from '../native/libc.js';
import { PAGE_BYTES } from '../native/memory.js';
import type { CachedObject } from './cached-object.js';
import type { ObjectIndex } from './object-index.js';
import { type PagePool, PageState } from './page-pool.js';

/** The page that a write to part of `slot` may change, in `state`: the slot's own, or a new one if that is on loan. */
function writablePage(pool: PagePool, object: CachedObject, slot: number, start: number, end: number, state: number) {
  const { known } = pool;
  const old = object.pageAt(slot);
  const isReadable = object.stateAt(slot) >= PageState.CLEAN;
  const keepsOldBytes = isReadable && end - start < PAGE_BYTES && known.joins(old, start, end);
  const page = isReadable && !pool.isShared(old) ? old : pool.allocate(state);
  if (keepsOldBytes) known.set(page, Math.min(start, known.startOf(old)), Math.max(end, known.endOf(old)));
  else known.set(page, start, end);
  if (page === old) {
    object.setState(slot, state);
  } else {
    if (keepsOldBytes) libc.memcpy(pool.addressOf(page), pool.addressOf(old), PAGE_BYTES);
    object.put(slot, page);
  }
  return page;
}

/** Whether storing a write would drop unsaved bytes from the page that has its byte `at`. Fetching that byte mends it. */
export function strandsUnsavedBytes(index: ObjectIndex, at: number, offset: number, end: number): boolean {
  const object = index.find(at);
  if (object === undefined) return false;
  const slot = index.firstSlot(object, at);
  const slotOffset = object.offset + slot * PAGE_BYTES;
  if (object.stateAt(slot) < PageState.DIRTY) return false;
  return !index.store.pool.known.joins(object.pageAt(slot), offset - slotOffset, end - slotOffset);
}

/** Copies written bytes into the pages of one object, and marks those `state`. */
export function storeBytes(
  index: ObjectIndex,
  object: CachedObject,
  offset: number,
  end: number,
  source: Address,
  state: number,
): void {
  const { pool } = index.store;
  // Neighbouring pages are filled by one copy, since each costs a call into C.
  let copyFrom = source;
  let copyTo = 0;
  let copyBytes = 0;
  for (let at = offset, slot = index.firstSlot(object, offset); at < end; slot++) {
    const skippedBytes = at - object.offset - slot * PAGE_BYTES;
    const length = Math.min(PAGE_BYTES - skippedBytes, end - at);
    const page = writablePage(pool, object, slot, skippedBytes, skippedBytes + length, state);
    const target = pool.addressOf(page) + skippedBytes;
    if (target !== copyTo + copyBytes) {
      if (copyBytes > 0) libc.memcpy(copyTo, copyFrom, copyBytes);
      copyFrom = source + (at - offset);
      copyTo = target;
      copyBytes = 0;
    }
    copyBytes += length;
    at += length;
  }
  libc.memcpy(copyTo, copyFrom, copyBytes);
  index.store.touch(object);
}
