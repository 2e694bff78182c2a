import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { run } from '../../../scripts/lib/run.js';

// In a process of its own, since it hears of failures as unhandled rejections.
const episodes = async (...args) =>
  JSON.parse(await run(process.execPath, [fileURLToPath(new URL('run-episodes.js', import.meta.url)), ...args]));

test('gateways that share an image keep the promises through pauses, clock jumps, kills and takeovers', async () => {
  const { incidents, tenures, flushes } = await episodes(0, 12);
  assert.ok(tenures > incidents / 2 && flushes > incidents, 'the image changed hands, and was written to');
});

test('what a killed gateway has answered is replayed, or else a flush fails', async () => {
  const { replays, losses } = await episodes(0, 3, 'kills');
  assert.ok(replays > 0 && losses > 0, 'some writes were replayed, and some were lost');
});

test('a seed replays its episode exactly', async () => {
  const [first, again, other] = await Promise.all([episodes(100, 1), episodes(100, 1), episodes(104, 1)]);
  assert.deepEqual(first, again);
  assert.notDeepEqual(first, other);
});
