/** From any k shards of an object to its data shards, with the other shards as a check. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { giveBack, takeBuffer } from '../spare-buffers.js';
import {
  addMultiple,
  cellOf,
  identity,
  inverse,
  type Matrix,
  matrixOf,
  multiply,
  power,
  product,
  reciprocal,
} from './galois.js';
import type { ErasureProfile } from './profile.js';

/** By shard number. All are equally long, and start on a multiple of four bytes. */
export type Shards = ReadonlyMap<number, Buffer>;

/** A Vandermonde matrix with a row for infinity, made systematic, and scaled to have ones along its top and its left. */
function jerasureRows(dataCount: number, parityCount: number): Matrix {
  const lastRow = dataCount + parityCount - 1;
  const extended = matrixOf(lastRow + 1, dataCount, (row, column) => {
    if (row === 0) return Number(column === 0);
    return row === lastRow ? Number(column === dataCount - 1) : power(row, column);
  });
  const parity = product(extended.slice(dataCount), inverse(extended.slice(0, dataCount)) as Matrix);
  const belowOnes = (row: number, column: number) =>
    multiply(cellOf(parity, row, column), reciprocal(cellOf(parity, 0, column)));
  return matrixOf(parityCount, dataCount, (row, column) =>
    multiply(belowOnes(row, column), reciprocal(belowOnes(row, 0))),
  );
}

/** What each parity shard is, as a sum of multiples of the data shards. */
export function parityRows({ code, dataCount, parityCount }: ErasureProfile): Matrix {
  // Every one of these codes makes a lone parity shard by XOR.
  if (parityCount === 1) return matrixOf(1, dataCount, () => 1);
  switch (code) {
    case 'jerasure reed_sol_van':
      return jerasureRows(dataCount, parityCount);
    case 'isa reed_sol_van':
      return matrixOf(parityCount, dataCount, (row, column) => power(2, row * column));
    case 'isa cauchy':
      return matrixOf(parityCount, dataCount, (row, column) => reciprocal((dataCount + row) ^ column));
  }
}

const wordsOf = (bytes: Buffer) => new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);

async function combine(factors: number[], sources: Buffer[]): Promise<Buffer> {
  const sum = takeBuffer(sources[0]?.length ?? 0).fill(0);
  for (const [index, source] of sources.entries()) {
    addMultiple(wordsOf(sum), wordsOf(source), factors[index] as number);
    // Other volumes may share this thread.
    await nextTurn();
  }
  return sum;
}

export class ReedSolomon {
  readonly #rows: Matrix;

  constructor(readonly profile: ErasureProfile) {
    this.#rows = [...identity(profile.dataCount), ...parityRows(profile)];
  }

  /** Undefined if the shards contradict each other. */
  async #solve(shards: Shards): Promise<Buffer[] | undefined> {
    const { dataCount } = this.profile;
    const numbers = [...shards.keys()].sort((a, b) => a - b);
    const basis = numbers.slice(0, dataCount);
    const rowOf = (number: number) => this.#rows[number] as number[];
    const solution = inverse(basis.map(rowOf));
    if (solution === undefined) throw new BlockgateError(Errno.EIO, `the code cannot rebuild it from shards ${basis}`);
    const sources = basis.map((number) => shards.get(number) as Buffer);
    const data: Buffer[] = [];
    for (const [number, factors] of solution.entries())
      data.push(shards.get(number) ?? (await combine(factors, sources)));
    for (const spare of numbers.slice(dataCount)) {
      const expected = await combine(rowOf(spare), data);
      if (!expected.equals(shards.get(spare) as Buffer)) return undefined;
      giveBack([expected]);
    }
    return data;
  }

  /**
   * Takes at least k shards. One spare shard shows that something is wrong, and two show which shard is.
   * Undefined if they contradict each other, and leaving one out does not settle it.
   */
  async decode(shards: Shards): Promise<{ data: Buffer[]; wrongShard?: number } | undefined> {
    const whole = await this.#solve(shards);
    if (whole !== undefined) return { data: whole };
    if (shards.size < this.profile.dataCount + 2) return undefined;
    for (const wrongShard of shards.keys()) {
      const data = await this.#solve(new Map([...shards].filter(([number]) => number !== wrongShard)));
      if (data !== undefined) return { data, wrongShard };
    }
    return undefined;
  }
}
