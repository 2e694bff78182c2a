/** How much of an image rests on evidence, how much on guesses, and how much is gone. */
import { BlockgateError, messageOf } from '../../../native/errors.js';
import type { Range } from '../../device.js';
import { offsetOf } from '../../layout/striping.js';
import { clipRanges, mergeRanges, subtractRanges } from '../../ranges.js';
import type { Census } from './data-objects.js';
import type { Image } from './image-chain.js';
import { objectCountOf } from './image-layer.js';
import { describeLacking, objectMapOf } from './map-check.js';
import { unlessTimedOut } from './stores/object-store.js';
import type { Stores } from './stores/stores.js';

export interface Finding {
  /** Bytes that may be wrong; objects that their map lists and their store lacks; objects that fail to be read. */
  kind: 'guessed' | 'lacking' | 'unreadable';
  reason: string;
  /** Merged. */
  ranges: Range[];
}

/** Every byte of an image is in one of these. */
export interface Account {
  provenBytes: number;
  guessedBytes: number;
  lostBytes: number;
}

/** The objects of an image that exist, and those among them that cannot be examined. */
export type Inventory = (image: Image) => Promise<{ existing: ReadonlySet<number>; unreadable: number[] }>;

export function inventoryOf(census: Census): Awaited<ReturnType<Inventory>> {
  return {
    existing: new Set(census.keys()),
    unreadable: [...census].flatMap(([number, facts]) => (facts ? [] : number)),
  };
}

export const takeInventory: Inventory = async (image) =>
  inventoryOf(await image.objects.census(0, objectCountOf(image), objectCountOf(image)));

function rangesOf({ striping, sizeBytes }: Image, objectNumbers: Iterable<number>): Range[] {
  const { objectBytes, stripeUnitBytes, stripeCount } = striping;
  const numbers = new Set(objectNumbers);
  const ranges: Range[] = [];
  for (const objectNumber of numbers) {
    const first = objectNumber - (objectNumber % stripeCount);
    let last = first;
    while (last < first + stripeCount && numbers.has(last)) last++;
    // A whole object set is one range, and its objects might be thousands each.
    if (last === first + stripeCount) {
      ranges.push({ offset: objectNumber * objectBytes, length: objectBytes });
      continue;
    }
    for (let objectOffset = 0; objectOffset < objectBytes; objectOffset += stripeUnitBytes)
      ranges.push({ offset: offsetOf(striping, { objectNumber, objectOffset }), length: stripeUnitBytes });
  }
  return clipRanges(mergeRanges(ranges), 0, sizeBytes);
}

function guessesIn(image: Image, existing: ReadonlySet<number>, unreadable: number[]): Finding[] {
  const { objects, doubt, sizeBytes } = image;
  if (doubt !== undefined) return [{ kind: 'guessed', reason: doubt, ranges: [{ offset: 0, length: sizeBytes }] }];
  const numbersByDoubt = new Map<string, number[]>();
  const failed = new Set(unreadable);
  const consider = (number: number) => {
    const reason = failed.has(number) ? undefined : objects.store.doubtAbout(objects.nameOf(number));
    if (reason !== undefined) (numbersByDoubt.get(reason) ?? numbersByDoubt.set(reason, []).get(reason))?.push(number);
  };
  if (objects.store.hasGaps) for (let number = 0, end = objectCountOf(image); number < end; number++) consider(number);
  else for (const number of existing) consider(number);
  return Array.from(numbersByDoubt, ([reason, numbers]) => ({
    kind: 'guessed',
    reason,
    ranges: rangesOf(image, numbers),
  }));
}

async function inheritedFindings(stores: Stores, { parent }: Image, inventory: Inventory): Promise<Finding[]> {
  if (parent === undefined) return [];
  const { image, overlapBytes } = parent;
  if (image instanceof BlockgateError)
    return [{ kind: 'unreadable', reason: image.message, ranges: [{ offset: 0, length: overlapBytes }] }];
  const findings = await survey(stores, image, inventory);
  return findings.map((finding) => ({ ...finding, ranges: clipRanges(finding.ranges, 0, overlapBytes) }));
}

/** It reads no data. What reading has shown so far, as that replicas differ, is in it. */
export async function survey(stores: Stores, image: Image, inventory = takeInventory): Promise<Finding[]> {
  const { objects, sizeBytes } = image;
  const { existing, unreadable } = await inventory(image);
  const findings = guessesIn(image, existing, unreadable);
  const [example] = unreadable;
  if (example !== undefined) {
    const explain = objects.store.toleratesTimeouts ? messageOf : unlessTimedOut(messageOf);
    const cause = await objects.store.stat(objects.nameOf(example)).then(() => objects.nameOf(example), explain);
    const reason = `${unreadable.length} object(s) cannot be read, such as this: ${cause}`;
    findings.push({ kind: 'unreadable', reason, ranges: rangesOf(image, unreadable) });
  }
  const lacking = (await objectMapOf(stores, image))?.lackingFrom(existing, 0, objectCountOf(image)) ?? [];
  if (lacking.length > 0)
    findings.push({ kind: 'lacking', reason: describeLacking(image, lacking), ranges: rangesOf(image, lacking) });
  const inherited = await inheritedFindings(stores, image, inventory);
  const own = inherited.length === 0 ? [] : rangesOf(image, existing);
  for (const finding of inherited)
    findings.push({ ...finding, ranges: subtractRanges(clipRanges(finding.ranges, 0, sizeBytes), own) });
  return findings.filter(({ ranges }) => ranges.length > 0);
}

/** For a copy that is complete, and has zeroes in place of the `salvaged` ranges. */
export async function accountFor(stores: Stores, image: Image, salvaged: Range[], doubted: Range[]): Promise<Account> {
  const findings = await survey(stores, image);
  const rangesOfKind = (kind: Finding['kind']) => findings.flatMap((each) => (each.kind === kind ? each.ranges : []));
  const bytesIn = (ranges: Range[]) => ranges.reduce((sum, { length }) => sum + length, 0);
  const lost = mergeRanges([...salvaged, ...rangesOfKind('lacking')]);
  // What cannot be examined now was read before, but nothing more can be said for it.
  const guessed = mergeRanges([...doubted, ...rangesOfKind('guessed'), ...rangesOfKind('unreadable')]);
  const [lostBytes, guessedBytes] = [bytesIn(lost), bytesIn(subtractRanges(guessed, lost))];
  return { provenBytes: image.sizeBytes - lostBytes - guessedBytes, guessedBytes, lostBytes };
}
