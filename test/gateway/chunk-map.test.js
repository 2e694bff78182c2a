import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { ChunkMap } from '#dist/gateway/chunk-map.js';
import { mergeRanges } from '#dist/gateway/ranges.js';

const CHUNK = 3;
const SIZE = 301;
const range = fc
  .tuple(fc.nat(SIZE - 1), fc.nat(SIZE - 1))
  .map(([a, b]) => ({ offset: Math.min(a, b), length: Math.abs(a - b) + 1 }));

test('a chunk map agrees with a plain set of chunks', () => {
  const agrees = (changes, window) => {
    const map = new ChunkMap(SIZE, CHUNK);
    const chunks = new Set();
    for (const [isWrite, { offset, length }] of changes) {
      if (isWrite) map.add(offset, length);
      else map.remove({ offset, length });
      for (let start = 0; start < SIZE; start += CHUNK) {
        if (isWrite && start < offset + length && offset < start + CHUNK) chunks.add(start);
        if (!isWrite && offset <= start && start + CHUNK <= offset + length) chunks.delete(start);
      }
    }
    const bytes = Array.from({ length: window.length }, (_, index) => ({ offset: window.offset + index, length: 1 }));
    const expected = mergeRanges(bytes.filter(({ offset }) => chunks.has(offset - (offset % CHUNK))));
    assert.deepEqual(map.rangesIn(window.offset, window.length), expected);
  };
  fc.assert(fc.property(fc.array(fc.tuple(fc.boolean(), range)), range, agrees), { numRuns: 500 });
});

test('a huge volume is mapped more coarsely, and what was added to a volume counts as data', () => {
  const map = new ChunkMap(2 ** 52, 2 ** 16);
  map.add(2 ** 52 - 1, 1);
  assert.deepEqual(map.rangesIn(2 ** 52 - 2 ** 30, 2 ** 30), [{ offset: 2 ** 52 - 2 ** 24, length: 2 ** 24 }]);
  assert.deepEqual(map.rangesIn(2 ** 52, 512), [{ offset: 2 ** 52, length: 512 }]);
});
