import assert from 'node:assert/strict';
import { test } from 'node:test';
import { killUnderLoad } from '../support/kills.js';
import { needsCeph } from '../support/needs.js';

const KILLS = { off: 50, writethrough: 100, writeback: 200 };

for (const [mode, rounds] of Object.entries(KILLS)) {
  test(`${mode}: ${rounds} kills on real Ceph`, needsCeph(), async (t) => {
    const { answeredWrites, recoveryMs, replays } = await killUnderLoad(t, mode, rounds);
    assert.equal(recoveryMs.length, rounds);
    assert.equal(replays > rounds / 2, mode === 'writeback', `${replays} restarts had writes to replay`);
    const sorted = recoveryMs.map(Math.round).sort((a, b) => a - b);
    t.diagnostic(
      `${answeredWrites} writes answered, ${replays} replays; from kill to the next flushed write: median ${sorted[rounds >> 1]} ms, longest ${sorted.at(-1)} ms`,
    );
  });
}
