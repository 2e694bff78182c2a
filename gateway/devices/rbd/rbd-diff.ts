import { type Out, withCallback } from '../../../native/ffi.js';
import { librbd, RbdFeature } from '../../../native/librbd.js';
import { librbdAdmin, RBD_FAST_DIFF_INVALID } from '../../../native/librbd-admin.js';
import type { Range } from '../../device.js';
import { clipRanges, mergeRanges, widenRange } from '../../ranges.js';
import { cephResult } from './ceph-client.js';
import type { RbdImage } from './rbd-image.js';

interface DiffQuery {
  since?: string | undefined;
  includesParent: boolean;
  /** Lets librbd answer from the object maps, if they are valid, instead of asking about every object. */
  wholeObjects: boolean;
}

async function iterate(image: RbdImage, range: Range, query: DiffQuery): Promise<Range[]> {
  // librbd aborts the process on a length of zero.
  if (range.length <= 0) return [];
  const found: Range[] = [];
  const collect = (offset: number, length: number, exists: number) => {
    if (exists || query.since !== undefined) found.push({ offset: Number(offset), length });
    return 0;
  };
  const flags = [Number(query.includesParent), Number(query.wholeObjects)] as const;
  const result = await withCallback('int', ['uint64_t', 'size_t', 'int', 'uintptr_t'], collect, (callback) =>
    image.call(librbd().diffIterate, query.since ?? null, range.offset, range.length, ...flags, callback, 0),
  );
  cephResult(result, `map ${image.label}`);
  return found;
}

/** The parts of a range that may hold data, the parent's included. Precise to the object, or to the object set of a striped image. */
export async function diffRanges(image: RbdImage, range: Range, since?: string, whole = true): Promise<Range[]> {
  const { objectBytes, stripeCount } = await image.layout();
  // Some releases misplace extents when the start is unaligned or the image is striped; but never
  // outside the object set.
  const setBytes = objectBytes * stripeCount;
  const asked = widenRange(range, setBytes);
  const length = Math.min(asked.length, (await image.sizeBytes()) - asked.offset);
  const found = await iterate(
    image,
    { offset: asked.offset, length },
    { since, includesParent: true, wholeObjects: whole },
  );
  return clipRanges(
    mergeRanges(found.map((each) => (whole ? widenRange(each, setBytes) : each))),
    range.offset,
    range.length,
  );
}

/** The size of the image's own objects, as `rbd du` counts it. Undefined if that would take asking about each. */
export async function allocatedBytes(image: RbdImage): Promise<number | undefined> {
  const flags: Out<number> = [0];
  cephResult(await image.call(librbdAdmin().flags, flags), `read the flags of ${image.label}`);
  if (!((await image.features()) & RbdFeature.FAST_DIFF) || flags[0] & RBD_FAST_DIFF_INVALID) return undefined;
  const whole = { offset: 0, length: await image.sizeBytes() };
  const objects = await iterate(image, whole, { includesParent: false, wholeObjects: true });
  return objects.reduce((sum, { length }) => sum + length, 0);
}

export async function changedRanges(older: RbdImage, newer: RbdImage): Promise<Range[]> {
  return diffRanges(newer, { offset: 0, length: await newer.sizeBytes() }, older.name.snapshot);
}
