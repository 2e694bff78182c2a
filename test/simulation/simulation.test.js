import assert from 'node:assert/strict';
import { test } from 'node:test';
import { isQuick } from '../support/needs.js';
import { CACHE_MODES, simulate } from './simulation.js';

const EPISODES = isQuick ? 4 : 25;

for (const cacheMode of CACHE_MODES) {
  test(`${cacheMode}: overlapping requests on several connections agree with a plain byte array`, async () => {
    for (let seed = 0; seed < EPISODES; seed++) await simulate(seed, { cacheMode, hasFaults: false, operations: 1000 });
  });

  test(`${cacheMode}: the promises hold across failures, hang-ups, kills and power cuts`, async () => {
    for (let seed = 1000; seed < 1000 + EPISODES; seed++)
      await simulate(seed, { cacheMode, hasFaults: true, operations: 1000 });
  });
}

test('a seed replays its episode exactly', async () => {
  const run = (seed) => simulate(seed, { cacheMode: 'writeback', hasFaults: true });
  assert.deepEqual(await run(7), await run(7));
  assert.notDeepEqual(await run(7), await run(8));
});
