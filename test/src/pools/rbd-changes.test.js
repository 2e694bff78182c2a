/** Changed ranges on real Ceph, against a comparison of the snapshots' bytes. */
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { changesSince } from '#dist/src/pools/history.js';
import { rbd } from '../../support/ceph.js';
import { needsCeph } from '../../support/needs.js';
import { KIB, MIB, seededBytes } from '../../support/scratch.js';
import { scratchNamespace } from './rbd-scratch.js';
import { assertSameBytes, contentsOf, fill, patched, totalLength, trim, writing } from './volume-io.js';

const OBJECT = 128 * KIB;
const SIZE = 2 * MIB;
const STRIPED = ['--stripe-unit=32K', '--stripe-count=2'];
const NO_OBJECT_MAP = ['--image-feature=layering'];

/** Each step ends in a snapshot of its name. */
const STEPS = {
  start: () => {},
  quiet: () => {},
  written: (pool) => fill(pool, 'image', [[OBJECT + 40 * KIB, seededBytes('small', 100)]]),
  // The object maps call the object that was just written clean again.
  rolledBack: (pool) => pool.rollBack({ volume: 'image', snapshot: 'quiet' }),
  objectsDiscarded: (pool) => writing(pool, 'image', (device) => trim(device, 2 * OBJECT, 2 * OBJECT)),
  partDiscarded: (pool) => writing(pool, 'image', (device) => trim(device, 5 * OBJECT, OBJECT)),
  // A clone loses its parent's data without any object changing.
  async shrunkAndGrown(pool) {
    await pool.resize('image', MIB + 4 * KIB);
    await pool.resize('image', SIZE);
  },
  shrunk: (pool) => pool.resize('image', MIB - 8 * KIB),
  async grown(pool) {
    await pool.resize('image', 3 * MIB);
    await fill(pool, 'image', [[2.5 * MIB, seededBytes('beyond', 4 * KIB)]]);
  },
};

async function makeImage(pool, prefix, { isClone, args = [] }) {
  const filled = isClone ? 'parent' : 'image';
  await rbd(['create', '--size=2M', '--object-size=128K', ...(isClone ? [] : args), prefix + filled]);
  await fill(pool, filled, [[0, seededBytes('base', SIZE - OBJECT)]]);
  if (!isClone) return;
  await pool.createSnapshot({ volume: 'parent', snapshot: 'base' });
  await rbd(['clone', '--rbd-default-clone-format=2', ...args, `${prefix}parent@base`, `${prefix}image`]);
}

const KINDS = {
  'a plain image': {},
  'a striped image': { args: STRIPED },
  'a clone': { isClone: true },
  'a striped clone': { isClone: true, args: STRIPED },
  'a clone without an object map': { isClone: true, args: NO_OBJECT_MAP },
  'an image whose object map is invalid': {
    args: [...NO_OBJECT_MAP, '--image-feature=exclusive-lock'],
    enablesMap: true,
  },
};

for (const [title, kind] of Object.entries(KINDS)) {
  test(`no change to ${title} goes unreported`, needsCeph(), async (t) => {
    const { pool, prefix } = await scratchNamespace(t);
    await makeImage(pool, prefix, kind);
    if (kind.enablesMap) {
      await rbd(['feature', 'enable', `${prefix}image`, 'object-map', 'fast-diff']);
      assert.match(await rbd(['info', `${prefix}image`]), /object map invalid/);
    }
    const taken = [];
    for (const [snapshot, step] of Object.entries(STEPS)) {
      const member = { volume: 'image', snapshot };
      await step(pool);
      await pool.createSnapshot(member);
      const contents = await contentsOf(pool, `image@${snapshot}`);
      for (const older of new Set([...taken.slice(0, 1), ...taken.slice(-1)])) {
        const ranges = await changesSince(pool, member, older.snapshot);
        assertSameBytes(
          patched(older.contents, contents, ranges),
          contents,
          `${snapshot} and its backup from ${older.snapshot}`,
        );
        if (snapshot === 'quiet') assert.deepEqual(ranges, []);
        if (snapshot === 'written') assert.ok(totalLength(ranges) <= OBJECT, JSON.stringify(ranges));
      }
      taken.push({ snapshot, contents });
    }
  });
}
