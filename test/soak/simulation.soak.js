import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { join } from 'node:path';
import { test } from 'node:test';
import { ROOT, run } from '../../scripts/lib/run.js';

const OPERATIONS = Number(process.env.SOAK_OPERATIONS ?? 10_000_000);
const [EPISODES_PER_PROCESS, OPERATIONS_PER_EPISODE] = [200, 5000];
const FAILOVER_EPISODES = 300;

test('the simulation, at length', async (t) => {
  const firstSeed = Number(process.env.SOAK_SEED ?? randomInt(2 ** 30));
  const totals = { operations: 0 };
  let seed = firstSeed;
  // Every episode reserves address space for good, so a process runs only so many.
  for (; totals.operations < OPERATIONS; seed += EPISODES_PER_PROCESS) {
    const args = [join(ROOT, 'test/simulation/run-episodes.js'), seed, EPISODES_PER_PROCESS, OPERATIONS_PER_EPISODE];
    const counts = JSON.parse(await run(process.execPath, args, { timeout: 3_600_000 }));
    for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
  }
  assert.ok(totals.powerCuts > 0 && totals.hangUps > 0);
  t.diagnostic(`seeds ${firstSeed} to ${seed - 1}: ${JSON.stringify(totals)}`);
});

test('the simulation of failover, at length', async (t) => {
  const firstSeed = Number(process.env.SOAK_SEED ?? randomInt(2 ** 30));
  const args = [join(ROOT, 'test/simulation/failover/run-episodes.js'), firstSeed, FAILOVER_EPISODES];
  const totals = JSON.parse(await run(process.execPath, args, { timeout: 3_600_000 }));
  assert.ok(totals.tenures > FAILOVER_EPISODES);
  t.diagnostic(`seeds from ${firstSeed}: ${JSON.stringify(totals)}`);
});
