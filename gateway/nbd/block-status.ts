import { GIB, MIB } from '../../native/memory.js';
import type { BlockDevice, Range } from '../device.js';
import { clipRanges, mergeRanges } from '../ranges.js';
import { Status } from './protocol.js';
import type { MetaContext } from './session.js';

export interface Extent {
  length: number;
  status: number;
}

const MAX_EXTENTS = 65536;
const WINDOW_GROWTH = 16;

/** Covers a window with `inside` and `outside` extents. */
function toExtents(ranges: Range[], offset: number, end: number, inside: number, outside: number): Extent[] {
  const extents: Extent[] = [];
  let at = offset;
  for (const range of ranges) {
    if (range.offset > at) extents.push({ length: range.offset - at, status: outside });
    extents.push({ length: range.length, status: inside });
    at = range.offset + range.length;
  }
  if (at < end) extents.push({ length: end - at, status: outside });
  return extents;
}

/** Asks in growing windows, so that a client that wants one extent does not pay for mapping them all. */
async function allocation(device: BlockDevice, { offset, length }: Range, limit: number): Promise<Extent[]> {
  // Each range but the last is followed by a hole, so these many make `limit` extents.
  const maxRanges = Math.ceil(limit / 2);
  let ranges: Range[] = [];
  let at = offset;
  for (let windowBytes = limit === 1 ? 16 * MIB : 4 * GIB; ; windowBytes *= WINDOW_GROWTH) {
    const askedBytes = Math.min(windowBytes, offset + length - at);
    ranges = mergeRanges(ranges.concat(await device.dataRanges(at, askedBytes, maxRanges)));
    at += askedBytes;
    const extents = toExtents(ranges, offset, at, 0, Status.HOLE_AND_ZERO);
    if (extents.length > limit || at === offset + length) return extents;
  }
}

/** Consecutive extents from the start of `range`, and not beyond its end. They may stop short of it. */
export async function blockStatus(device: BlockDevice, context: MetaContext, range: Range, wantsOne: boolean) {
  const limit = wantsOne ? 1 : MAX_EXTENTS;
  if (context.changedRanges === undefined) return (await allocation(device, range, limit)).slice(0, limit);
  const changed = clipRanges(context.changedRanges, range.offset, range.length, limit + 1);
  return toExtents(changed, range.offset, range.offset + range.length, Status.DIRTY, 0).slice(0, limit);
}
