/**
 * How RBD deals a volume out to objects: one unit to each of `stripeCount` objects in turn until those, an
 * object set, are full. A striped LVM segment is one such set.
 */
import type { Range } from '../device.js';
import { splitRange } from './split-range.js';

export interface Striping {
  readonly objectBytes: number;
  readonly stripeUnitBytes: number;
  readonly stripeCount: number;
}

export interface ObjectPlace {
  readonly objectNumber: number;
  readonly objectOffset: number;
}

/** A range of the volume that lies in one piece in one object. */
export interface ObjectExtent extends Range, ObjectPlace {}

export function placeOf({ objectBytes, stripeUnitBytes, stripeCount }: Striping, offset: number): ObjectPlace {
  const setBytes = objectBytes * stripeCount;
  const unitInSet = Math.floor((offset % setBytes) / stripeUnitBytes);
  return {
    objectNumber: Math.floor(offset / setBytes) * stripeCount + (unitInSet % stripeCount),
    objectOffset: Math.floor(unitInSet / stripeCount) * stripeUnitBytes + (offset % stripeUnitBytes),
  };
}

/** The inverse of `placeOf`. */
export function offsetOf({ objectBytes, stripeUnitBytes, stripeCount }: Striping, place: ObjectPlace): number {
  const { objectNumber, objectOffset } = place;
  const setOffset = Math.floor(objectNumber / stripeCount) * objectBytes * stripeCount;
  const unitInSet = Math.floor(objectOffset / stripeUnitBytes) * stripeCount + (objectNumber % stripeCount);
  return setOffset + unitInSet * stripeUnitBytes + (objectOffset % stripeUnitBytes);
}

export function* objectExtents(striping: Striping, range: Range): Generator<ObjectExtent> {
  const runBytes = striping.stripeCount === 1 ? striping.objectBytes : striping.stripeUnitBytes;
  for (const piece of splitRange(range, runBytes)) yield { ...piece, ...placeOf(striping, piece.offset) };
}
