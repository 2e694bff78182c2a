import assert from 'node:assert/strict';
import { completed, readBytes, writeBytes } from '#dist/gateway/io/device-io.js';
import { usePrepared } from '#dist/src/pools/prepared-disk.js';

const memberOf = (name) => {
  const [volume, snapshot] = name.split('@');
  return { volume, snapshot };
};

export const reading = async (pool, name, use) =>
  usePrepared(await pool.prepare(memberOf(name), { readOnly: true }), use);
export const writing = async (pool, name, use) =>
  usePrepared(await pool.prepare(memberOf(name), { readOnly: false }), use);

export const contentsOf = (pool, name) => reading(pool, name, (device) => readBytes(device, 0, device.sizeBytes));
export const zero = (device, offset, length) => completed('zero', (done) => device.zero(offset, length, 0, done));
export const trim = (device, offset, length) => completed('trim', (done) => device.trim(offset, length, done));

/** Writes `pieces` of [offset, bytes]. */
export function fill(pool, name, pieces) {
  return writing(pool, name, async (device) => {
    for (const [offset, bytes] of pieces) await writeBytes(device, offset, bytes);
  });
}

/** What a volume of zeroes holds after `pieces` were written to it. */
export function imageOf(sizeBytes, pieces = []) {
  const image = Buffer.alloc(sizeBytes);
  for (const [offset, bytes] of pieces) bytes.copy(image, offset);
  return image;
}

/** Unlike `deepEqual`, it fails quickly and briefly. */
export function assertSameBytes(actual, expected, what = 'the contents') {
  assert.equal(actual.length, expected.length, `the size of ${what}`);
  if (!actual.equals(expected))
    assert.fail(`${what} differ from byte ${actual.findIndex((byte, at) => byte !== expected[at])}`);
}

export const totalLength = (ranges) => ranges.reduce((sum, { length }) => sum + length, 0);

/** Brings a copy of `older` up to date from the `ranges` of `newer` alone. */
export function patched(older, newer, ranges) {
  const copy = Buffer.concat([older], newer.length);
  for (const { offset, length } of ranges) newer.copy(copy, offset, offset, offset + length);
  return copy;
}
