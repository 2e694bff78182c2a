import type { Address } from '../../native/ffi.js';
import type { BlockDevice, Borrower, Completion, Range } from '../device.js';
import { BaseDevice } from '../devices/base.js';
import { objectExtents, type Striping } from '../layout/striping.js';
import { clipRanges, mergeRanges } from '../ranges.js';

/** A range of a logical volume or an array, dealt out to equal areas of other devices. One area makes it linear. */
export interface Segment extends Range {
  readonly striping: Striping;
  readonly areas: readonly BlockDevice[];
}

interface Piece extends Range {
  readonly area: BlockDevice;
  readonly areaOffset: number;
}

/** A logical volume or a striped array, read straight from the devices under it. */
export class SegmentedDevice extends BaseDevice {
  readonly sizeBytes: number;
  readonly #segments: readonly Segment[];

  /** `segments` are in order, with no gap. */
  constructor(segments: readonly Segment[]) {
    super();
    this.#segments = segments;
    this.sizeBytes = segments.reduce((sum, { length }) => sum + length, 0);
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    const pieces = this.#piecesOf(offset, length);
    let pending = pieces.length;
    let firstErrno = 0;
    const complete = (errno: number) => {
      firstErrno ||= errno;
      if (--pending === 0) done.complete(firstErrno);
    };
    for (const piece of pieces) {
      piece.area.read(piece.areaOffset, piece.length, address + (piece.offset - offset), { complete });
    }
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    const [piece] = this.#piecesOf(offset, length);
    return piece?.length === length && piece.area.lend(piece.areaOffset, length, borrower);
  }

  override async dataRanges(offset: number, length: number): Promise<Range[]> {
    const found: Range[][] = [];
    for (const [segment, part] of this.#partsOf(offset, length)) {
      const [area] = segment.areas;
      const ranges = area && segment.areas.length === 1 ? await area.dataRanges(part.offset, part.length) : [part];
      found.push(ranges.map((range) => ({ offset: segment.offset + range.offset, length: range.length })));
    }
    return mergeRanges(found.flat());
  }

  /** The segments that a range touches, each with the part that it touches, counted from the segment's start. */
  *#partsOf(offset: number, length: number): Generator<[Segment, Range]> {
    for (const segment of this.#segments) {
      const [part] = clipRanges([segment], offset, length);
      if (part !== undefined) yield [segment, { offset: part.offset - segment.offset, length: part.length }];
    }
  }

  #piecesOf(offset: number, length: number): Piece[] {
    return [...this.#partsOf(offset, length)].flatMap(([segment, part]) =>
      Array.from(objectExtents(segment.striping, part), (extent) => ({
        offset: segment.offset + extent.offset,
        length: extent.length,
        area: segment.areas[extent.objectNumber] as BlockDevice,
        areaOffset: extent.objectOffset,
      })),
    );
  }
}
