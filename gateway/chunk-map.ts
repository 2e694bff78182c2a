import type { Range } from './device.js';
import { clipRanges, narrowRange, widenRange } from './ranges.js';

/** Bounds the memory, at 32 MiB, by giving a bit of a huge volume several chunks. */
const MAX_BITS = 2 ** 28;

/** Which chunks of a volume may hold data. Whatever lies beyond the size that it was made for may. */
export class ChunkMap {
  readonly #unitBytes: number;
  readonly #sizeBytes: number;
  readonly #words: Int32Array;

  constructor(sizeBytes: number, chunkBytes: number) {
    this.#unitBytes = chunkBytes * Math.max(1, Math.ceil(sizeBytes / chunkBytes / MAX_BITS));
    this.#sizeBytes = sizeBytes;
    this.#words = new Int32Array(Math.ceil(sizeBytes / this.#unitBytes / 32));
  }

  /** Marks every chunk that the range touches. */
  add(offset: number, length: number): void {
    this.#fill(Math.floor(offset / this.#unitBytes), Math.ceil((offset + length) / this.#unitBytes), true);
  }

  /** Clears the chunks that lie wholly inside the range. */
  remove(range: Range): void {
    const { offset, length } = narrowRange(range, this.#unitBytes);
    if (length > 0) this.#fill(offset / this.#unitBytes, (offset + length) / this.#unitBytes, false);
  }

  #fill(firstBit: number, endBit: number, isSet: boolean): void {
    const words = this.#words;
    const end = Math.min(endBit, words.length * 32);
    for (let bit = firstBit; bit < end; bit = (bit | 31) + 1) {
      const mask = (-1 >>> (32 - Math.min(32 - (bit & 31), end - bit))) << (bit & 31);
      const word = words[bit >> 5] as number;
      words[bit >> 5] = isSet ? word | mask : word & ~mask;
    }
  }

  /** The first bit from `firstBit` on that has the wanted value, or else `endBit`. */
  #find(isSet: boolean, firstBit: number, endBit: number): number {
    for (let bit = firstBit; bit < endBit; bit = (bit | 31) + 1) {
      const word = this.#words[bit >> 5] as number;
      const matches = (isSet ? word : ~word) & (-1 << (bit & 31));
      if (matches !== 0) return Math.min(endBit, (bit | 31) - Math.clz32(matches & -matches));
    }
    return endBit;
  }

  /** Whether any of the range may hold data. */
  touches(offset: number, length: number): boolean {
    if (offset + length > this.#sizeBytes) return true;
    const endBit = Math.ceil((offset + length) / this.#unitBytes);
    return this.#find(true, Math.floor(offset / this.#unitBytes), endBit) < endBit;
  }

  rangesIn(offset: number, length: number, maxRanges = Infinity): Range[] {
    if (offset + length > this.#sizeBytes) return [{ offset, length }];
    const unitBytes = this.#unitBytes;
    const window = widenRange({ offset, length }, unitBytes);
    const endBit = (window.offset + window.length) / unitBytes;
    const ranges: Range[] = [];
    for (let bit = this.#find(true, window.offset / unitBytes, endBit); bit < endBit; ) {
      const runEnd = ranges.length < maxRanges ? this.#find(false, bit, endBit) : endBit;
      ranges.push({ offset: bit * unitBytes, length: (runEnd - bit) * unitBytes });
      bit = this.#find(true, runEnd, endBit);
    }
    return clipRanges(ranges, offset, length);
  }
}
