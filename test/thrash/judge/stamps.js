/** Blocks that say whose they are: of which image, at which place, and from which write. */
import { seededBytes } from '../../support/scratch.js';

export const BLOCK_BYTES = 4096;
const NOISE_SPAN_BYTES = 65536;
const NOISE = seededBytes('thrash', NOISE_SPAN_BYTES + BLOCK_BYTES);
const ZEROES = Buffer.alloc(BLOCK_BYTES);

export function stampedBlock({ identity, block, version }) {
  const start = (identity * 7919 + block * 131 + version * 31) % NOISE_SPAN_BYTES;
  const bytes = Buffer.from(NOISE.subarray(start, start + BLOCK_BYTES));
  for (const [index, field] of [identity, block, version].entries()) bytes.writeUInt32LE(field, 4 * index);
  return bytes;
}

export const isZeroBlock = (bytes) => bytes.equals(ZEROES);

/** Undefined unless the whole block is as it was stamped. */
export function stampOf(bytes) {
  if (bytes.length !== BLOCK_BYTES) return undefined;
  const [identity, block, version] = [0, 4, 8].map((at) => bytes.readUInt32LE(at));
  const stamp = { identity, block, version };
  return bytes.equals(stampedBlock(stamp)) ? stamp : undefined;
}

export function describeBlock(bytes) {
  if (isZeroBlock(bytes)) return 'zeroes';
  const stamp = stampOf(bytes);
  return stamp ? `version ${stamp.version} of block ${stamp.block} of image #${stamp.identity}` : 'torn bytes';
}

/** The [number, bytes] of each block in what was read at `offset`. */
export function* blocksOf(offset, bytes) {
  for (let at = 0; at < bytes.length; at += BLOCK_BYTES) {
    yield [(offset + at) / BLOCK_BYTES, bytes.subarray(at, at + BLOCK_BYTES)];
  }
}
