import { alignDown, alignUp } from '../native/memory.js';
import type { Range } from './device.js';

/** Sorts ranges, joins those that touch, and drops empty ones. */
export function mergeRanges(ranges: readonly Range[]): Range[] {
  const merged: { offset: number; length: number }[] = [];
  for (const { offset, length } of ranges.toSorted((a, b) => a.offset - b.offset)) {
    if (length <= 0) continue;
    const last = merged.at(-1);
    if (last === undefined || offset > last.offset + last.length) merged.push({ offset, length });
    else last.length = Math.max(last.length, offset - last.offset + length);
  }
  return merged;
}

/** The least number below `count` for which `holds`, or `count`. Once it holds, it must hold for all that follow. */
export function firstWhere(count: number, holds: (number: number) => boolean): number {
  let first = 0;
  for (let beyond = count; first < beyond; ) {
    const middle = (first + beyond) >>> 1;
    if (holds(middle)) beyond = middle;
    else first = middle + 1;
  }
  return first;
}

/** The parts of merged ranges that lie inside a window, up to `limit` of them. */
export function clipRanges(ranges: readonly Range[], offset: number, length: number, limit = Infinity): Range[] {
  const endsInside = (range: Range) => range.offset + range.length > offset;
  const first = firstWhere(ranges.length, (number) => endsInside(ranges[number] as Range));
  const clipped: Range[] = [];
  for (let index = first; index < ranges.length && clipped.length < limit; index++) {
    const range = ranges[index] as Range;
    const start = Math.max(range.offset, offset);
    const end = Math.min(range.offset + range.length, offset + length);
    if (start >= end) break;
    clipped.push({ offset: start, length: end - start });
  }
  return clipped;
}

/** The parts of merged ranges that lie outside `removed`, which are merged too. */
export function subtractRanges(ranges: readonly Range[], removed: readonly Range[]): Range[] {
  return ranges.flatMap(({ offset, length }) => {
    const cuts = [...clipRanges(removed, offset, length), { offset: offset + length, length: 0 }];
    const endOf = (cut: Range | undefined) => (cut === undefined ? offset : cut.offset + cut.length);
    const parts = cuts.map((cut, index) => ({
      offset: endOf(cuts[index - 1]),
      length: cut.offset - endOf(cuts[index - 1]),
    }));
    return parts.filter((part) => part.length > 0);
  });
}

/** The smallest range of whole units that covers `range`. */
export function widenRange({ offset, length }: Range, unitBytes: number): Range {
  const start = alignDown(offset, unitBytes);
  return { offset: start, length: alignUp(offset + length, unitBytes) - start };
}

/** The whole units inside `range`; empty, at the range's end, if there are none. */
export function narrowRange({ offset, length }: Range, unitBytes: number): Range {
  const start = Math.min(alignUp(offset, unitBytes), offset + length);
  return { offset: start, length: Math.max(0, alignDown(offset + length, unitBytes) - start) };
}

/** Gathers an answer to `dataRanges` for `window`, from ranges that come in order. */
export class DataRangeList {
  readonly ranges: { offset: number; length: number }[] = [];

  constructor(
    private readonly window: Range,
    private readonly maxRanges: number,
  ) {}

  /** False once there are too many: the last range then covers all the rest, and the answer is complete. */
  add({ offset, length }: Range): boolean {
    const { ranges, window } = this;
    const last = ranges.at(-1);
    if (last !== undefined && last.offset + last.length === offset) last.length += length;
    else if (ranges.length < this.maxRanges) ranges.push({ offset, length });
    else ranges.push({ offset, length: window.offset + window.length - offset });
    return ranges.length <= this.maxRanges;
  }
}
