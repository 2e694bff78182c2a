/** Boundaries per leaf, so that an insertion moves a few kilobytes however many ranges there are. */
const DEFAULT_LEAF_LIMIT = 512;

/** How many of the sorted `boundaries` are at most `offset`. */
function countUpTo(boundaries: number[], offset: number): number {
  let count = 0;
  for (let beyond = boundaries.length; count < beyond; ) {
    const middle = (count + beyond) >>> 1;
    if ((boundaries[middle] as number) <= offset) count = middle + 1;
    else beyond = middle;
  }
  return count;
}

/** A set of byte offsets that only grows. It costs memory per range, not per byte. */
export class ChangedRanges {
  /** Each leaf lists starts and ends in turn, and all are sorted: an odd count up to an offset means inside. */
  readonly #leaves: number[][] = [[]];
  /** The first start of every leaf but the first. */
  readonly #leafStarts: number[] = [];

  constructor(private readonly leafLimit = DEFAULT_LEAF_LIMIT) {}

  add(offset: number, length: number): void {
    const end = offset + length;
    const index = countUpTo(this.#leafStarts, offset);
    const leaf = this.#leaves[index] as number[];
    const reachedCount = countUpTo(this.#leafStarts, end) - index;
    if (reachedCount > 0) {
      // Of the leaves that the range reaches, only the last can have anything left.
      leaf.push(...(this.#leaves.splice(index + 1, reachedCount).at(-1) as number[]));
      this.#leafStarts.splice(index, reachedCount);
    }
    const from = countUpTo(leaf, offset - 1);
    const to = countUpTo(leaf, end);
    leaf.splice(from, to - from, ...(from % 2 === 0 ? [offset] : []), ...(to % 2 === 0 ? [end] : []));
    if (leaf.length <= this.leafLimit) return;
    const upperHalf = leaf.splice((leaf.length >>> 2) * 2);
    this.#leaves.splice(index + 1, 0, upperHalf);
    this.#leafStarts.splice(index, 0, upperHalf[0] as number);
  }

  /** The start and the end of each range in turn, as 64-bit floats. */
  encode(): Uint8Array {
    const boundaries = new Float64Array(this.#leaves.reduce((count, leaf) => count + leaf.length, 0));
    let at = 0;
    for (const leaf of this.#leaves) {
      boundaries.set(leaf, at);
      at += leaf.length;
    }
    return new Uint8Array(boundaries.buffer);
  }

  /** For an empty set. */
  decode(bytes: Uint8Array): void {
    const boundaries = new Float64Array(new Uint8Array(bytes).buffer);
    const leafLength = Math.max(2, (this.leafLimit >>> 2) * 2);
    for (let at = 0; at < boundaries.length; at += leafLength) {
      this.#leaves[at / leafLength] = Array.from(boundaries.subarray(at, at + leafLength));
      if (at > 0) this.#leafStarts.push(boundaries[at] as number);
    }
  }

  get isEmpty(): boolean {
    return this.#leaves[0]?.length === 0;
  }

  has(offset: number): boolean {
    return countUpTo(this.#leaves[countUpTo(this.#leafStarts, offset)] as number[], offset) % 2 === 1;
  }

  /** The first offset after this one for which `has` answers otherwise, or Infinity. */
  runEnd(offset: number): number {
    const index = countUpTo(this.#leafStarts, offset);
    const leaf = this.#leaves[index] as number[];
    return leaf[countUpTo(leaf, offset)] ?? this.#leafStarts[index] ?? Infinity;
  }
}
