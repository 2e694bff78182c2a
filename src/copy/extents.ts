/** Cuts ranges of a device into data and holes, asking for a window at a time so that memory stays bounded. */
import type { BlockDevice, Range } from '../../gateway/device.js';
import { clipRanges } from '../../gateway/ranges.js';
import { GIB, MIB } from '../../native/memory.js';

export interface Extent extends Range {
  readonly isHole: boolean;
}

const MIN_WINDOW_BYTES = 256 * MIB;
const MAX_WINDOW_BYTES = 64 * GIB;
/** A window with fewer data ranges than this is followed by a larger one. */
const FEW_RANGES = 256;
/** A device may stop looking after this many, so that the map of a fragmented file is not taken for a stall. */
const MAX_RANGES = 16_384;

/** Covers `ranges`, which are sorted and apart, in order. */
export async function* extentsOf(device: BlockDevice, ranges: readonly Range[]): AsyncGenerator<Extent> {
  const last = ranges.at(-1);
  const end = last === undefined ? 0 : last.offset + last.length;
  let windowBytes = MIN_WINDOW_BYTES;
  for (let at = 0; at < end; ) {
    const [{ offset }] = clipRanges(ranges, at, end - at, 1) as [Range];
    const askedBytes = Math.min(windowBytes, end - offset);
    const data = await device.dataRanges(offset, askedBytes, MAX_RANGES);
    const length = data.length === MAX_RANGES + 1 ? (data.at(-1) as Range).offset - offset : askedBytes;
    for (const wanted of clipRanges(ranges, offset, length)) yield* withHoles(wanted, data);
    windowBytes = data.length < FEW_RANGES ? Math.min(windowBytes * 4, MAX_WINDOW_BYTES) : MIN_WINDOW_BYTES;
    at = offset + length;
  }
}

/** Covers `wanted` with the parts of `data` that lie in it, and holes between them. */
export function* withHoles(wanted: Range, data: readonly Range[]): Generator<Extent> {
  let at = wanted.offset;
  for (const { offset, length } of clipRanges(data, wanted.offset, wanted.length)) {
    if (offset > at) yield { offset: at, length: offset - at, isHole: true };
    yield { offset, length, isHole: false };
    at = offset + length;
  }
  const end = wanted.offset + wanted.length;
  if (end > at) yield { offset: at, length: end - at, isHole: true };
}
