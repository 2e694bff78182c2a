import assert from 'node:assert/strict';
import { test } from 'node:test';
import { run } from '../../scripts/lib/run.js';
import { cloneImage, createImage, rbd } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { needsCeph } from '../support/needs.js';
import { GIB, MIB, scratchFile, seededBytes } from '../support/scratch.js';

async function cloneWithData(t) {
  const parent = await createImage(t, '1G');
  await run('qemu-io', ['-f', 'raw', '-c', 'write -P 7 0 24M', '-c', 'write -P 8 1000M 24M', `rbd:${parent}`]);
  return cloneImage(t, parent, 'base');
}

const IMAGES = {
  plain: (t) => createImage(t, '1G'),
  striped: (t) => createImage(t, '1G', ['--stripe-unit=256K', '--stripe-count=4']),
  cloned: cloneWithData,
};

test('1 GiB written with nbdcopy equals rbd export', needsCeph(), async (t) => {
  // The gaps are holes, which must hide what a clone's parent has there.
  const noise = seededBytes('nbdcopy', 17 * MIB);
  const pieces = Array.from({ length: 64 }, (_, at) => [
    at * 16 * MIB + 70_001,
    noise.subarray(at * 4099).subarray(0, 15.5 * MIB),
  ]);
  const original = await scratchFile(t, GIB, pieces);
  for (const [kind, create] of Object.entries(IMAGES)) {
    for (const mode of ['off', 'writethrough', 'writeback']) {
      await t.test(`${kind}, ${mode}`, async (t) => {
        const image = await create(t);
        const gateway = await serve(t, [`rbd:${image}`, '--cache-mode', mode, '--cache-size=256M']);
        await run('nbdcopy', [original, gateway.uri()]);
        await gateway.stop();
        const exported = await scratchFile(t, 0);
        await rbd(['export', '--no-progress', image, `${exported}.out`]);
        assert.equal(await run('cmp', [original, `${exported}.out`]), '');
      });
    }
  }
});
