/** Where the bytes that a diff writes lie in its file. The format has no table, so this is all in memory. */
import { firstWhere } from '../../../ranges.js';

/** In place of a position. */
export const ZEROES = -1;
const Field = { OFFSET: 0, END: 1, POSITION: 2 } as const;
const FIELD_COUNT = 3;

export class RecordIndex {
  count = 0;
  #fields = new Float64Array(16 * FIELD_COUNT);
  #isInOrder = true;

  offsetOf(number: number): number {
    return this.#fields[number * FIELD_COUNT + Field.OFFSET] as number;
  }

  endOf(number: number): number {
    return this.#fields[number * FIELD_COUNT + Field.END] as number;
  }

  /** Of the byte at `offset` of the disk, or `ZEROES`. */
  positionOf(number: number, offset: number): number {
    const position = this.#fields[number * FIELD_COUNT + Field.POSITION] as number;
    return position === ZEROES ? ZEROES : position + (offset - this.offsetOf(number));
  }

  add(offset: number, end: number, position: number): void {
    if (end === offset) return;
    if (this.count * FIELD_COUNT === this.#fields.length) {
      const larger = new Float64Array(2 * this.#fields.length);
      larger.set(this.#fields);
      this.#fields = larger;
    }
    this.#isInOrder &&= this.count === 0 || offset >= this.endOf(this.count - 1);
    this.#fields.set([offset, end, position], this.count++ * FIELD_COUNT);
  }

  /** The first record that ends after `offset`, or `count`. The index must be `inOrder`. */
  firstEndingAfter(offset: number): number {
    return firstWhere(this.count, (number) => this.endOf(number) > offset);
  }

  /** The same changes, sorted and apart. A striped image's come in any order; where two overlap, the later counts. */
  inOrder(): RecordIndex {
    if (this.#isInOrder) return this;
    const edges = Float64Array.from({ length: 2 * this.count }, (_, at) =>
      at % 2 === 0 ? this.offsetOf(at / 2) : this.endOf((at - 1) / 2),
    ).sort();
    const owners = this.#ownersBetween(edges);
    const sorted = new RecordIndex();
    for (const [gap, owner] of owners.entries()) {
      const offset = edges[gap] as number;
      if (owner >= 0) sorted.add(offset, edges[gap + 1] as number, this.positionOf(owner, offset));
    }
    return sorted;
  }

  /** For each gap between neighbouring edges, the last record that covers it, or -1. */
  #ownersBetween(edges: Float64Array): Int32Array {
    const owners = new Int32Array(edges.length).fill(-1);
    // Leads past the gaps that are taken, so that records which all overlap cost no more than others.
    const onward = Int32Array.from(owners, (_, gap) => gap);
    const freeFrom = (start: number) => {
      let gap = start;
      for (; onward[gap] !== gap; gap = onward[gap] as number) onward[gap] = onward[onward[gap] as number] as number;
      return gap;
    };
    for (let number = this.count - 1; number >= 0; number--) {
      const first = firstWhere(edges.length, (gap) => (edges[gap] as number) >= this.offsetOf(number));
      for (let gap = freeFrom(first); (edges[gap] as number) < this.endOf(number); gap = freeFrom(gap)) {
        owners[gap] = number;
        onward[gap] = gap + 1;
      }
    }
    return owners;
  }
}
