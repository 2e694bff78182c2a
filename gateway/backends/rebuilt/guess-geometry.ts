/** The size and layout of an image that has lost its header, from what its objects give away. */
import { alignUp, MIB } from '../../../native/memory.js';
import { MAX_DEVICE_BYTES } from '../../device.js';
import { DECLARATION_BYTES, declaredSize } from '../../layout/declared-size.js';
import { offsetOf, type Striping } from '../../layout/striping.js';
import type { Census, DataObjects } from './data-objects.js';
import { mappedObjectCount } from './object-map.js';
import { MIN_OBJECT_BYTES } from './rbd-header.js';
import { type ObjectStore, readStart } from './stores/object-store.js';

const DEFAULT_OBJECT_BYTES = 4 * MIB;

export interface Guess {
  bytes: number;
  /** Completes "guessed from ...". */
  evidence: string;
}

/** An object is only as long as its last write, so a size below the default needs data that runs on into the next. */
export function guessObjectBytes(census: Census, fallbackBytes = DEFAULT_OBJECT_BYTES): Guess {
  const largest = [...census.values()].reduce((most, facts) => Math.max(most, facts?.sizeBytes ?? 0), 1);
  const bytes = 2 ** Math.ceil(Math.log2(largest));
  const looksFull = [...census].some(([number, facts]) => facts?.sizeBytes === bytes && census.has(number + 1));
  if (bytes >= fallbackBytes || (looksFull && bytes >= MIN_OBJECT_BYTES))
    return { bytes, evidence: 'the largest object' };
  return { bytes: fallbackBytes, evidence: 'the usual size, as no object is full' };
}

/** Where the last byte of any object ends, and whether every byte before that is in an object too. */
function dataEndOf(census: Census, striping: Striping): { endBytes: number; isDense: boolean } {
  let [endBytes, heldBytes] = [0, 0];
  for (const [objectNumber, facts] of census) {
    const sizeBytes = facts?.sizeBytes ?? striping.objectBytes;
    heldBytes += sizeBytes;
    endBytes = Math.max(endBytes, offsetOf(striping, { objectNumber, objectOffset: Math.max(0, sizeBytes - 1) }) + 1);
  }
  return { endBytes, isDense: heldBytes === endBytes };
}

async function declaredSizeOf(objects: DataObjects, { stripeCount, stripeUnitBytes }: Striping) {
  const length = stripeCount === 1 ? DECLARATION_BYTES : Math.min(DECLARATION_BYTES, stripeUnitBytes);
  const start = await readStart(objects.store, objects.nameOf(0), length).catch(() => undefined);
  return start && declaredSize(Buffer.concat([start], DECLARATION_BYTES));
}

/** Never less than it takes to hold every object. `head` is the same place as that of `objects`, without a snapshot. */
export async function guessSizeBytes(
  objects: DataObjects,
  head: ObjectStore,
  census: Census,
  striping: Striping,
): Promise<Guess> {
  const { endBytes, isDense } = dataEndOf(census, striping);
  const setBytes = striping.objectBytes * striping.stripeCount;
  const mappedCount = (await mappedObjectCount(head, objects.prefix, objects.store.snapshotId)) ?? 0;
  const mappedBytes = alignUp(mappedCount * striping.objectBytes, setBytes);
  // Both of these count whole object sets, of which the image may fill only a part of the last.
  const rough =
    mappedBytes > alignUp(endBytes, setBytes) && mappedBytes <= MAX_DEVICE_BYTES
      ? { bytes: mappedBytes, evidence: 'the object map' }
      : { bytes: alignUp(endBytes, setBytes), evidence: 'the last object' };
  const isInLastSetOrBeyond = (bytes: number) => bytes >= endBytes && bytes > rough.bytes - setBytes;
  const declared = await declaredSizeOf(objects, striping);
  if (declared && isInLastSetOrBeyond(declared.sizeBytes)) {
    return { bytes: declared.sizeBytes, evidence: `the ${declared.format} on it` };
  }
  return isDense && isInLastSetOrBeyond(endBytes) ? { bytes: endBytes, evidence: 'the end of the last object' } : rough;
}
