/** Which placement group an object belongs to. */

/** The pool and namespace that an object is in. */
export interface Home {
  poolId: number;
  namespace: string;
}

const GOLDEN_RATIO = 0x9e3779b9;
const BLOCK_BYTES = 12;
/** Three rounds, with a shift for each word. Those of the middle word go to the left. */
const ROUNDS = [
  [13, 8, 13],
  [12, 16, 5],
  [3, 10, 15],
] as const;

/** Bob Jenkins's hash of 1996, which Ceph calls rjenkins. */
export function objectHash(namespace: string, object: string): number {
  const key = Buffer.from(namespace === '' ? object : `${namespace}\x1f${object}`);
  const lastAt = key.length - (key.length % BLOCK_BYTES);
  const padded = Buffer.concat([key], lastAt + BLOCK_BYTES);
  let [a, b, c] = [GOLDEN_RATIO, GOLDEN_RATIO, 0];
  for (let at = 0; at <= lastAt; at += BLOCK_BYTES) {
    const third = padded.readInt32LE(at + 8);
    a += padded.readInt32LE(at);
    b += padded.readInt32LE(at + 4);
    c += at === lastAt ? (third << 8) + key.length : third;
    for (const [first, second, last] of ROUNDS) {
      a = (a - b - c) ^ (c >>> first);
      b = (b - c - a) ^ (a << second);
      c = (c - a - b) ^ (b >>> last);
    }
  }
  return c >>> 0;
}

export const lowBits = (hash: number, bitCount: number) => hash % 2 ** bitCount;

/** An OSD sorts and backfills objects by their hashes, read from the lowest bit up. */
export function sortKeyOf(hash: number): number {
  let reversed = 0;
  for (let bit = 0; bit < 32; bit++) reversed = (reversed << 1) | ((hash >>> bit) & 1);
  return reversed >>> 0;
}

/** How many of a hash's low bits choose its group. Unless `groupCount` is a power of two, some groups are twice as large. */
export function groupBitsOf(hash: number, groupCount: number): number {
  const fewer = 31 - Math.clz32(groupCount);
  return lowBits(hash, fewer) < groupCount - 2 ** fewer ? fewer + 1 : fewer;
}

export const formatGroup = (poolId: number, seed: number) => `${poolId}.${seed.toString(16)}`;
