import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { openDevice } from '#dist/gateway/backends/open-device.js';
import { SliceDevice } from '#dist/gateway/devices/slice-device.js';
import { BufferDevice } from '../../support/buffer-device.js';
import { compareWithModel, operationsOn } from '../../support/device-model.js';
import { defer, KIB, scratchFile, seededBytes } from '../../support/scratch.js';

test('a slice behaves as its range does, and touches nothing else', async (t) => {
  const model = seededBytes('slice', 256 * KIB);
  const path = await scratchFile(t, model.length, [[0, model]]);
  const inner = await openDevice({ kind: 'local', path, readOnly: false });
  defer(t, () => inner.close());
  const [start, length] = [17 * 512, 200 * KIB];
  const property = fc.asyncProperty(operationsOn(length), async (operations) => {
    const slice = new SliceDevice(inner, start, length);
    await compareWithModel(slice, model.subarray(start, start + length), operations);
    await slice.close();
    assert.ok(readFileSync(path).equals(model));
  });
  await fc.assert(property, { numRuns: 15 });
});

test('a slice never reaches beyond its device', () => {
  const inner = new BufferDevice(Buffer.alloc(100));
  assert.throws(() => new SliceDevice(inner, 50, 51), /outside/);
  const slice = new SliceDevice(inner, 50, 50);
  inner.sizeBytes = 60;
  assert.equal(slice.sizeBytes, 10);
});
