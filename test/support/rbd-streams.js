/** Streams as `rbd export-diff` writes them, for what a real cluster would not make. */
import { seededBytes } from './scratch.js';

function uint64(value) {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes;
}

const counted = (text) => Buffer.concat([uint64(Buffer.byteLength(text)).subarray(0, 4), Buffer.from(text)]);

/** A change is `{ offset, length, seed }`, and zeroes without a seed. */
export function diffStream({ from, to, sizeBytes, changes = [], version = 1 }) {
  const record = (tag, ...fields) => {
    const body = Buffer.concat(fields);
    return Buffer.concat([Buffer.from(tag), ...(version === 2 ? [uint64(body.length)] : []), body]);
  };
  return Buffer.concat([
    Buffer.from(`rbd diff v${version}\n`),
    ...(from === undefined ? [] : [record('f', counted(from))]),
    ...(to === undefined ? [] : [record('t', counted(to))]),
    ...(sizeBytes === undefined ? [] : [record('s', uint64(sizeBytes))]),
    ...changes.map(({ offset, length, seed }) =>
      seed === undefined
        ? record('z', uint64(offset), uint64(length))
        : record('w', uint64(offset), uint64(length), seededBytes(seed, length)),
    ),
    Buffer.from('e'),
  ]);
}

export const exportStream = (diffs) =>
  Buffer.concat([
    Buffer.from('rbd image v2\nO'),
    uint64(8),
    uint64(22),
    Buffer.from('Erbd image diffs v2\n'),
    uint64(diffs.length),
    ...diffs.map((diff) => diffStream({ ...diff, version: 2 })),
  ]);

/** What `rbd import-diff` would make of `before`. */
export function applyDiff(before, { sizeBytes = before.length, changes = [] }) {
  const after = Buffer.concat([before], sizeBytes);
  for (const { offset, length, seed } of changes)
    (seed === undefined ? Buffer.alloc(length) : seededBytes(seed, length)).copy(after, offset);
  return after;
}
