import { Errno } from '../../../native/errors.js';
import { type Out, withCallback } from '../../../native/ffi.js';
import { librbd, RbdFeature } from '../../../native/librbd.js';
import { librbdAdmin, RBD_FAST_DIFF_INVALID } from '../../../native/librbd-admin.js';
import type { Range } from '../../device.js';
import { splitRange } from '../../layout/split-range.js';
import { clipRanges, mergeRanges, widenRange } from '../../ranges.js';
import { cephResult } from './ceph-client.js';
import type { RbdImage } from './rbd-image.js';

const SETS_PER_STEP = 1024;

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

/**
 * The parts of a range that may hold data, the parent's included. Precise to the object, or to the object set
 * of a striped image.
 */
export async function diffRanges(image: RbdImage, range: Range): Promise<Range[]> {
  const { objectBytes, stripeCount } = await image.layout();
  // Some releases misplace extents when the start is unaligned or the image is striped; but never
  // outside the object set.
  const setBytes = objectBytes * stripeCount;
  const asked = widenRange(range, setBytes);
  const length = Math.min(asked.length, (await image.sizeBytes()) - asked.offset);
  const found = await iterate(image, { offset: asked.offset, length }, { includesParent: true, wholeObjects: true });
  return clipRanges(mergeRanges(found.map((each) => widenRange(each, setBytes))), range.offset, range.length);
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

/** How much of the image shows its parent where it has no objects. */
async function parentOverlapBytes(image: RbdImage): Promise<number> {
  const overlap: Out<number> = [0];
  const result = await image.call(librbdAdmin().overlap, overlap);
  if (result !== -Errno.ENOENT) cephResult(result, `read the parent overlap of ${image.label}`);
  return Number(overlap[0]);
}

/**
 * Covers all that was written or discarded between two snapshots of an image.
 *
 * The object maps cannot tell: after a rollback they call objects clean that it changed. So the OSDs are asked,
 * about each object where either snapshot may hold data. They in turn know nothing of the parent's data, which
 * a clone loses for good when it shrinks.
 */
export async function changedRanges(
  older: RbdImage,
  newer: RbdImage,
  onStep: (offset: number) => void,
): Promise<Range[]> {
  const whole = { offset: 0, length: await newer.sizeBytes() };
  const mayDiffer = mergeRanges([...(await diffRanges(older, whole)), ...(await diffRanges(newer, whole))]);
  const overlaps = [await parentOverlapBytes(older), await parentOverlapBytes(newer)];
  const changes = [clipRanges(mayDiffer, Math.min(...overlaps), Math.max(...overlaps) - Math.min(...overlaps))];
  const query = { since: older.name.snapshot, includesParent: true, wholeObjects: false };
  const { objectBytes, stripeCount } = await newer.layout();
  for (const step of mayDiffer.flatMap((range) => [...splitRange(range, objectBytes * stripeCount * SETS_PER_STEP)])) {
    onStep(step.offset);
    changes.push(await iterate(newer, step, query));
  }
  onStep(whole.length);
  return changes.flat();
}
