/** Compares a device with a Buffer, over random operations at any alignment. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { completed, flushDevice, readBytes, writeBytes } from '#dist/gateway/io/device-io.js';
import { seededBytes } from './scratch.js';

export function operationsOn(sizeBytes) {
  // Whole pages are what makes real holes, and neighbours that touch.
  const position = fc.oneof(
    fc.nat(sizeBytes),
    fc.nat(Math.floor(sizeBytes / 4096)).map((page) => page * 4096),
  );
  const operation = fc
    .tuple(fc.constantFrom('write', 'write', 'zero', 'trim', 'read', 'map', 'flush'), position, position, fc.boolean())
    .filter(([, a, b]) => a !== b)
    .map(([kind, a, b, isShort]) => ({
      kind,
      offset: Math.min(a, b),
      length: isShort ? 1 + ((Math.abs(a - b) - 1) % 9000) : Math.abs(a - b),
    }));
  return fc.array(operation, { maxLength: 30, size: 'max' });
}

async function checkMap(device, model, offset, length) {
  let at = offset;
  for (const range of [...(await device.dataRanges(offset, length)), { offset: offset + length, length: 0 }]) {
    assert.ok(range.offset >= at, 'ranges are sorted and inside the window');
    assert.ok(model.subarray(at, range.offset).equals(Buffer.alloc(range.offset - at)), `the hole at ${at} has data`);
    at = range.offset + range.length;
  }
}

export async function compareWithModel(device, model, operations) {
  const everything = { offset: 0, length: model.length };
  const steps = [...operations, { kind: 'read', ...everything }, { kind: 'map', ...everything }];
  for (const [step, { kind, offset, length }] of steps.entries()) {
    const range = model.subarray(offset, offset + length);
    if (kind === 'write') {
      range.set(seededBytes(step, length));
      await writeBytes(device, offset, range);
    } else if (kind === 'zero') {
      range.fill(0);
      await completed(kind, (done) => device.zero(offset, length, step % 2, done));
    } else if (kind === 'trim') {
      await completed(kind, (done) => device.trim(offset, length, done));
      range.set(await readBytes(device, offset, length));
    } else if (kind === 'read') {
      assert.ok((await readBytes(device, offset, length)).equals(range), `step ${step} read other bytes`);
    } else if (kind === 'map') {
      await checkMap(device, model, offset, length);
    } else {
      await flushDevice(device);
    }
  }
}
