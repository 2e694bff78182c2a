import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ThrottledDevice } from '#dist/gateway/devices/throttled-device.js';

/** A throttle on a simulated clock, over a device that notes the offset of each request that reaches it. */
function throttled(t, limits) {
  let nowMs = 1000;
  t.mock.timers.enable({ apis: ['setTimeout'] });
  t.mock.method(performance, 'now', () => nowMs);
  const started = [];
  const note = (offset) => started.push(offset);
  const device = new ThrottledDevice({ read: note, write: note, zero: note, trim: note, lend: () => true });
  device.setLimits(limits);
  const wait = (durationMs) => {
    for (const endMs = nowMs + durationMs; nowMs < endMs; t.mock.timers.tick(1)) nowMs++;
  };
  return { device, started, wait };
}

test('operations of every kind keep to the rate and to their order, after a tenth of a second of burst', (t) => {
  const { device, started, wait } = throttled(t, { operationsPerSecond: 100 });
  wait(5000);
  for (let index = 0; index < 400; index++) device[['read', 'write', 'zero', 'trim'][index % 4]](index, 512);
  assert.equal(started.length, 11);
  wait(2000);
  assert.deepEqual(started, [...Array(211).keys()]);
  assert.equal(device.lend(0, 512), false);
  device.setLimits({});
  assert.deepEqual([started.length, device.lend(0, 512)], [400, true]);
});

test('bytes keep to the rate, and setting the same limit again forgives nothing', (t) => {
  const limits = { operationsPerSecond: 1000, bytesPerSecond: 1024 };
  const { device, started, wait } = throttled(t, limits);
  for (let index = 0; index < 10; index++) device.write(index, 2048);
  for (let second = 0; second < 5; second++) {
    device.setLimits(limits);
    wait(1000);
  }
  assert.equal(started.length, 3);
});
