import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ExportStats } from '#dist/gateway/export-stats.js';

function bothSides() {
  const main = new ExportStats();
  return { main, worker: new ExportStats(structuredClone(main.counters)) };
}

test('one stalled request shows among many that pass, and steady load alone does not', () => {
  const { main, worker } = bothSides();
  let passing = worker.pending.begin();
  let stalled;
  for (let second = 0; second < 200; second++) {
    if (second === 100) stalled = worker.pending.begin();
    main.pending.closeCohort(second * 1000);
    const next = worker.pending.begin();
    worker.pending.end(passing);
    passing = next;
    const expected = second < 105 ? [0, 0] : [1, (second - 100) * 1000];
    assert.deepEqual(Object.values(main.pending.backlog(second * 1000, 5000)), expected);
  }
  worker.pending.end(stalled);
  assert.equal(main.pending.backlog(200_000, 5000).requests, 0);
});

test('the oldest wait stays right when requests pile up for longer than there are cohorts', () => {
  const { main, worker } = bothSides();
  const cohorts = Array.from({ length: 500 }, (_, second) => {
    const cohort = worker.pending.begin();
    main.pending.closeCohort(second * 1000);
    return cohort;
  });
  assert.equal(main.pending.backlog(500_000, 5000).longestWaitMs, 500_000);
  for (const cohort of cohorts) worker.pending.end(cohort);
  assert.deepEqual(main.pending.backlog(500_000, 5000), { requests: 0, longestWaitMs: 0 });
});
