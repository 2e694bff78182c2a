export const PATTERNS = ['sequential', 'uniform', 'zipf'] as const;
export type Pattern = (typeof PATTERNS)[number];

const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;

/** Picks a rank from 1 to `count`, the nth about 1/n^skew as often as the first, by inverting the continuous law. */
function zipfRank(count: number, skew: number): () => number {
  const power = 1 - skew;
  const [low, high] = [0.5, count + 0.5];
  if (power === 0) return () => Math.round(low * (high / low) ** Math.random());
  const [from, to] = [low ** power, high ** power];
  return () => Math.round((from + (to - from) * Math.random()) ** (1 / power));
}

/** Returns the function that gives one connection its next block. Sequential ones start at `startShare` of the way. */
export function blockPicker(pattern: Pattern, blockCount: number, zipfSkew: number, startShare: number): () => number {
  if (pattern === 'uniform') return () => Math.floor(Math.random() * blockCount);
  if (pattern === 'zipf') {
    const rank = zipfRank(blockCount, zipfSkew);
    // Spreads the popular blocks over the volume, as on a real disk.
    return () => Math.floor(((rank() * GOLDEN_RATIO) % 1) * blockCount);
  }
  let next = Math.floor(blockCount * startShare);
  return () => next++ % blockCount;
}
