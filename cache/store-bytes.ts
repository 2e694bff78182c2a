import type { Address } from '../native/ffi.js';
import { libc } from '../native/libc.js';
import { PAGE_BYTES } from '../native/memory.js';
import type { CachedObject } from './cached-object.js';
import type { ObjectIndex } from './object-index.js';
import { NO_PAGE, type Page, PageState } from './page-pool.js';

/** The page that a write to `slot` may change, in `state`: the slot's own, or a new one if that is on loan. */
function writablePage(index: ObjectIndex, object: CachedObject, slot: number, isWhole: boolean, state: number): Page {
  const { pool } = index.store;
  const old = object.pageAt(slot);
  const isReadable = object.stateAt(slot) >= PageState.CLEAN;
  if (isReadable && !pool.isShared(old)) {
    object.setState(slot, state);
    return old;
  }
  const page = isWhole || isReadable ? pool.allocate(state) : NO_PAGE;
  if (!isWhole && isReadable) libc.memcpy(pool.addressOf(page), pool.addressOf(old), PAGE_BYTES);
  object.put(slot, page);
  return page;
}

/**
 * Copies written bytes into the pages of one object, and marks those `state`. A page that is written in
 * part and whose rest is not at hand is left absent.
 */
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
    const page = writablePage(index, object, slot, length === PAGE_BYTES, state);
    const target = pool.addressOf(page) + skippedBytes;
    if (page === NO_PAGE || target !== copyTo + copyBytes) {
      if (copyBytes > 0) libc.memcpy(copyTo, copyFrom, copyBytes);
      copyFrom = source + (at - offset);
      copyTo = target;
      copyBytes = 0;
    }
    if (page !== NO_PAGE) copyBytes += length;
    at += length;
  }
  if (copyBytes > 0) libc.memcpy(copyTo, copyFrom, copyBytes);
  if (object.pageCount > 0) index.store.touch(object);
  object.settle();
}
