import assert from 'node:assert/strict';
import { performance } from 'node:perf_hooks';
import { test } from 'node:test';
import { LoopCalls } from '#dist/gateway/backends/local/loop-calls.js';
import { libc } from '#dist/native/libc.js';

/** Calls on a disk whose speed the test sets. */
function onSlowDisk(t, mayBlock = () => true) {
  const disk = { nowMs: 0, callMs: 0.01 };
  const take = (result) => {
    disk.nowMs += disk.callMs;
    return result;
  };
  t.mock.method(performance, 'now', () => disk.nowMs);
  t.mock.method(libc, 'pwrite', (_fd, _address, length) => take(length));
  t.mock.method(libc, 'fdatasync', () => take(0));
  const calls = new LoopCalls(-1, mayBlock);
  return Object.assign(disk, { calls, attempt: () => [calls.write(0, 4096, 0), calls.sync(true) === 0] });
}

test('calls go to the queue for a while after two slow ones of their kind', (t) => {
  const disk = onSlowDisk(t);
  const afterCallsOf = (...timesMs) => {
    for (disk.callMs of timesMs) disk.attempt();
    disk.callMs = 0.01;
    return disk.attempt();
  };
  assert.deepEqual(afterCallsOf(100, ...Array(10).fill(0.01), 100, ...Array(10).fill(0.01)), [true, true]);
  assert.deepEqual(afterCallsOf(1, 1), [false, true]);
  disk.nowMs += 1000;
  assert.deepEqual(afterCallsOf(100, 100), [false, false]);
  disk.nowMs += 1000;
  assert.deepEqual(afterCallsOf(), [true, true]);
});

test('a flush does not keep other requests waiting', (t) => {
  const { calls } = onSlowDisk(t);
  assert.equal(calls.sync(false), undefined);
  for (let count = 0; count < 32; count++) calls.noteRequest();
  assert.deepEqual([calls.sync(true), calls.sync(true)], [undefined, 0]);
});

test('no call is made on a loop that others share', (t) => {
  assert.deepEqual(onSlowDisk(t, () => false).attempt(), [false, false]);
});
