import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockingCalls } from '#dist/native/blocking-calls.js';
import { libc } from '#dist/native/libc.js';

/** Tasks that end when the test says so. */
function manualTasks() {
  const started = [];
  return { started, task: () => new Promise((resolve) => started.push(resolve)) };
}

test('a stalled subject keeps to its limit, and others go on', async () => {
  const { started, task } = manualTasks();
  const stalled = Array.from({ length: 5 }, () => BlockingCalls.of('sick', { limit: 2 }).run(task));
  assert.equal(await BlockingCalls.of('healthy').syscall(libc.sleepMicroseconds, 1), 0);
  assert.equal(started.length, 2);
  for (let index = 0; index < 5; index++) await sleep(1, started[index](index));
  assert.deepEqual(await Promise.all(stalled), [0, 1, 2, 3, 4]);
});

test('more calls than koffi takes at once all succeed', async () => {
  const calls = new BlockingCalls('a disk');
  const results = await Promise.all(Array.from({ length: 10_000 }, () => calls.syscall(libc.sleepMicroseconds, 0)));
  assert.deepEqual(new Set(results), new Set([0]));
});

test('a call that is given up on is named, drops out of the queue, and has its late result discarded', async () => {
  const { started, task } = manualTasks();
  const calls = new BlockingCalls('the cluster', { limit: 1, remedy: 'Look at it' });
  const discarded = [];
  const ask = () => calls.promptly('open x', task, { patienceMs: 20, discard: (late) => discarded.push(late) });
  const error = { errno: 110, message: /^cannot open x: the cluster does not answer .*\. Look at it$/ };
  await Promise.all([assert.rejects(ask(), error), assert.rejects(ask(), error)]);
  await sleep(1, started[0]('handle'));
  assert.deepEqual([started.length, discarded], [1, ['handle']]);
});

test('a call that shows progress is waited for', async () => {
  const task = async (noteProgress) => {
    for (let step = 0; step < 100; step++) await sleep(10, noteProgress());
    return 'done';
  };
  assert.equal(await new BlockingCalls('a pool').promptly('delete', task, { patienceMs: 400 }), 'done');
});

test('nothing is freed under a call that still runs, and nobody waits for one that was given up on', async () => {
  const { started, task } = manualTasks();
  const calls = new BlockingCalls('a disk');
  let isFreed = false;
  const asking = assert.rejects(calls.promptly('read', task, { patienceMs: 20 }), { errno: 110 });
  await calls.afterCalls(() => {
    isFreed = true;
  });
  await asking;
  assert.equal(isFreed, false);
  await sleep(1, started[0]());
  assert.equal(isFreed, true);
});

test('equal questions share an answer, but never one from before they were asked', async () => {
  const { started, task } = manualTasks();
  const calls = new BlockingCalls('a pool');
  const answers = Array.from({ length: 100 }, () => calls.share('list', task));
  await sleep(1, started[0]('old'));
  await sleep(1, started[1]('new'));
  assert.deepEqual(await Promise.all(answers), ['old', ...Array(99).fill('new')]);
  assert.equal(started.length, 2);
});
