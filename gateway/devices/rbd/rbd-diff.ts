import { withCallback } from '../../../native/ffi.js';
import { librbd } from '../../../native/librbd.js';
import type { Range } from '../../device.js';
import { clipRanges, mergeRanges, widenRange } from '../../ranges.js';
import { cephResult } from './ceph-client.js';
import type { RbdImage } from './rbd-image.js';

/**
 * The parts of a range that may hold data, the parent's included; or, given `sinceSnapshot`, those that
 * were written or discarded since. Precise to the object, or to the object set of a striped image.
 */
export async function diffRanges(image: RbdImage, range: Range, sinceSnapshot?: string): Promise<Range[]> {
  const { objectBytes, stripeCount } = await image.layout();
  // Some releases misplace extents when the start is unaligned or the image is striped; but never
  // outside the object set.
  const setBytes = objectBytes * stripeCount;
  const asked = widenRange(range, setBytes);
  const length = Math.min(asked.length, (await image.sizeBytes()) - asked.offset);
  // librbd aborts the process on a length of zero.
  if (length <= 0) return [];
  const found: Range[] = [];
  const collect = (offset: number, length: number, exists: number) => {
    if (exists || sinceSnapshot !== undefined) found.push(widenRange({ offset: Number(offset), length }, setBytes));
    return 0;
  };
  const result = await withCallback('int', ['uint64_t', 'size_t', 'int', 'uintptr_t'], collect, (callback) =>
    image.call(librbd().diffIterate, sinceSnapshot ?? null, asked.offset, length, 1, 1, callback, 0),
  );
  cephResult(result, `map ${image.label}`);
  return clipRanges(mergeRanges(found), range.offset, range.length);
}
