/** What librbd says of an image's holes and changes, where that can be trusted. Elsewhere everything is data. */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { offThread, withCallback } from '../../../native/ffi.js';
import { librbd, RbdFeature } from '../../../native/librbd.js';
import { RBD_FAST_DIFF_INVALID } from '../../../native/librbd-admin.js';
import type { Range } from '../../device.js';
import { splitRange } from '../../layout/split-range.js';
import { clipRanges, mergeRanges, widenRange } from '../../ranges.js';
import { openImage, withImage } from './open-image.js';
import { Presence } from './presence.js';
import type { RbdImage } from './rbd-image.js';
import { parentOf } from './rbd-kin.js';
import { isMigrating } from './rbd-migration.js';

/** Where each object has to be asked about, this many are a question that is answered promptly. */
const OBJECTS_PER_STEP = 1024;

/** How librbd can map the image with all its ancestors. */
export type Mapping =
  | 'object maps'
  | 'each object'
  /** One of them is migrating. librbd then overlooks what is still in the source, or divides by zero. */
  | 'impossible';

async function hasFastDiff(image: RbdImage): Promise<boolean> {
  return ((await image.features()) & RbdFeature.FAST_DIFF) !== 0 && !((await image.flags()) & RBD_FAST_DIFF_INVALID);
}

export async function mappingOf(image: RbdImage): Promise<Mapping> {
  if (await isMigrating(image)) return 'impossible';
  const parent = await parentOf(image);
  const inherited = parent && (await withImage(openImage(image.pool.client, parent, 'unwatched'), mappingOf));
  if (inherited === 'impossible' || inherited === 'each object') return inherited;
  return (await hasFastDiff(image)) ? 'object maps' : 'each object';
}

interface DiffQuery {
  since?: string | undefined;
  includesParent: boolean;
  /** Lets librbd answer from the object maps, if they are valid, instead of asking about every object. */
  wholeObjects: boolean;
}

async function iterate(image: RbdImage, { offset, length }: Range, query: DiffQuery): Promise<Range[]> {
  // librbd aborts the process on a length of zero.
  if (length <= 0) return [];
  const found: Range[] = [];
  const flags = [Number(query.includesParent), Number(query.wholeObjects)] as const;
  await image.work('map', (noteProgress) => {
    const collect = (at: number, bytes: number, exists: number) => {
      noteProgress();
      if (exists || query.since !== undefined) found.push({ offset: Number(at), length: bytes });
      return 0;
    };
    return withCallback('int', ['uint64_t', 'size_t', 'int', 'uintptr_t'], collect, (callback) =>
      offThread(librbd().diffIterate, image.handle, query.since ?? null, offset, length, ...flags, callback, 0),
    );
  });
  return found;
}

async function stepsOf(image: RbdImage) {
  const { objectBytes, stripeCount } = await image.layout();
  const setBytes = objectBytes * stripeCount;
  return { setBytes, stepBytes: setBytes * Math.ceil(OBJECTS_PER_STEP / stripeCount) };
}

/**
 * The parts of a range that may hold data, the parent's included. Precise to the object, or to the object set
 * of a striped image.
 */
export async function diffRanges(image: RbdImage, range: Range, known?: Mapping): Promise<Range[]> {
  const mapping = known ?? (await mappingOf(image));
  if (mapping === 'impossible') return [range];
  // Some releases misplace extents when the start is unaligned or the image is striped; but never
  // outside the object set.
  const { setBytes, stepBytes } = await stepsOf(image);
  const sizeBytes = await image.sizeBytes();
  const [asked] = clipRanges([widenRange(range, setBytes)], 0, sizeBytes);
  // What an image has lost by shrinking is no hole.
  const found = [clipRanges([range], sizeBytes, Infinity)];
  for (const step of asked === undefined ? [] : mapping === 'object maps' ? [asked] : splitRange(asked, stepBytes)) {
    found.push(await iterate(image, step, { includesParent: true, wholeObjects: true }));
  }
  return clipRanges(mergeRanges(found.flat().map((each) => widenRange(each, setBytes))), range.offset, range.length);
}

/** The size of the image's own objects, as `rbd du` counts it. Undefined if that would take asking about each. */
export async function allocatedBytes(image: RbdImage): Promise<number | undefined> {
  if ((await isMigrating(image)) || !(await hasFastDiff(image))) return undefined;
  const whole = { offset: 0, length: await image.sizeBytes() };
  const objects = await iterate(image, whole, { includesParent: false, wholeObjects: true });
  return objects.reduce((sum, { length }) => sum + length, 0);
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
  if ((await isMigrating(older)) || (await isMigrating(newer))) return [whole];
  const presences = [await Presence.of(older), await Presence.of(newer)];
  const mayDiffer = mergeRanges([...(await diffRanges(older, whole)), ...(await diffRanges(newer, whole))]);
  const overlaps = [await older.overlapBytes(), await newer.overlapBytes()];
  const changes = [clipRanges(mayDiffer, Math.min(...overlaps), Math.max(...overlaps) - Math.min(...overlaps))];
  const query = { since: older.name.snapshot, includesParent: true, wholeObjects: false };
  const { stepBytes } = await stepsOf(newer);
  for (const step of clipRanges(mayDiffer, 0, whole.length).flatMap((range) => [...splitRange(range, stepBytes)])) {
    onStep(step.offset);
    changes.push(await iterate(newer, step, query));
  }
  for (const presence of presences) {
    const loss = await presence.confirm();
    if (loss !== undefined) throw new BlockgateError(Errno.EIO, `cannot compare the snapshots: ${loss}`);
  }
  onStep(whole.length);
  return changes.flat();
}
