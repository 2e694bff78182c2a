/** Arithmetic in GF(256) with the polynomial 0x11d, which jerasure and ISA-L share. Adding is XOR. */

export type Matrix = number[][];

const POLYNOMIAL = 0x11d;
const ORDER = 255;

const powersOfTwo = new Uint8Array(ORDER);
const logarithms = new Uint8Array(ORDER + 1);
for (let exponent = 0, value = 1; exponent < ORDER; exponent++) {
  powersOfTwo[exponent] = value;
  logarithms[value] = exponent;
  value = value & 0x80 ? (value << 1) ^ POLYNOMIAL : value << 1;
}

const logarithmOf = (value: number) => logarithms[value] as number;
const twoToThe = (exponent: number) => powersOfTwo[exponent % ORDER] as number;

export const multiply = (a: number, b: number) => (a && b ? twoToThe(logarithmOf(a) + logarithmOf(b)) : 0);
/** Neither of these takes zero. */
export const reciprocal = (value: number) => twoToThe(ORDER - logarithmOf(value));
export const power = (base: number, exponent: number) => twoToThe(logarithmOf(base) * exponent);

export function matrixOf(rowCount: number, columnCount: number, cell: (row: number, column: number) => number): Matrix {
  return Array.from({ length: rowCount }, (_, row) => Array.from({ length: columnCount }, (_, at) => cell(row, at)));
}

export const cellOf = (matrix: Matrix, row: number, column: number) => matrix[row]?.[column] as number;
export const identity = (size: number) => matrixOf(size, size, (row, column) => Number(row === column));

export function product(left: Matrix, right: Matrix): Matrix {
  return matrixOf(left.length, right[0]?.length ?? 0, (row, column) =>
    right.reduce((sum, _, step) => sum ^ multiply(cellOf(left, row, step), cellOf(right, step, column)), 0),
  );
}

/** Undefined if the rows depend on each other. */
export function inverse(square: Matrix): Matrix | undefined {
  const size = square.length;
  let rows = identity(size).map((unit, row) => [...(square[row] as number[]), ...unit]);
  for (let column = 0; column < size; column++) {
    const found = rows.findIndex((row, index) => index >= column && row[column] !== 0);
    if (found < 0) return undefined;
    const scale = reciprocal(cellOf(rows, found, column));
    const pivot = (rows.splice(found, 1)[0] as number[]).map((value) => multiply(value, scale));
    rows = rows.map((row) => row.map((value, at) => value ^ multiply(row[column] as number, pivot[at] as number)));
    rows.splice(column, 0, pivot);
  }
  return rows.map((row) => row.slice(size));
}

const multiples: Uint8Array[] = [];

/** Adds `factor` times each byte of `source` to that of `sum`. */
export function addMultiple(sum: Int32Array, source: Int32Array, factor: number): void {
  if (factor === 1) {
    for (let at = 0; at < sum.length; at++) sum[at] = (sum[at] as number) ^ (source[at] as number);
  } else if (factor !== 0) {
    multiples[factor] ??= Uint8Array.from({ length: ORDER + 1 }, (_, byte) => multiply(byte, factor));
    addLookedUp(sum, source, multiples[factor]);
  }
}

function addLookedUp(sum: Int32Array, source: Int32Array, table: Uint8Array): void {
  for (let at = 0; at < sum.length; at++) {
    const word = source[at] as number;
    const low = (table[word & 0xff] as number) | ((table[(word >>> 8) & 0xff] as number) << 8);
    const high = (table[(word >>> 16) & 0xff] as number) | ((table[word >>> 24] as number) << 8);
    sum[at] = (sum[at] as number) ^ low ^ (high << 16);
  }
}
