import assert from 'node:assert/strict';
import { test } from 'node:test';
import { formatSize, parseSize } from '#dist/src/text/units.js';

test('sizes are binary and exact', () => {
  const sizes = {
    0: 0,
    4096: 4096,
    '4k': 4096,
    '64M': 2 ** 26,
    '64 MB': 2 ** 26,
    '1.5GiB': 1.5 * 2 ** 30,
    '8P': 2 ** 53,
    '12B': 12,
  };
  for (const [text, bytes] of Object.entries(sizes)) assert.equal(parseSize(text), bytes);
  for (const text of ['', '-1', '1e3', '0x10', '1,5G', 'G', '0.1k', '9P', '4ki'])
    assert.throws(() => parseSize(text), /"/);
  assert.deepEqual([0, 1023, 1536, 2 ** 40].map(formatSize), ['0 B', '1023 B', '1.5 KiB', '1 TiB']);
});
