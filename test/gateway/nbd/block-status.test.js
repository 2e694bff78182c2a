import assert from 'node:assert/strict';
import { test } from 'node:test';
import { openLocal } from '#dist/gateway/backends/local/open-local.js';
import { SliceDevice } from '#dist/gateway/devices/slice-device.js';
import { OverlayDevice } from '#dist/gateway/hosting/overlay-device.js';
import { completed, writeBytes } from '#dist/gateway/io/device-io.js';
import { blockStatus } from '#dist/gateway/nbd/block-status.js';
import { HeldFile } from '#dist/native/held-file.js';
import { libc } from '#dist/native/libc.js';
import { defer, KIB, scratchFile } from '../../support/scratch.js';

const RANGE_COUNT = 128;
const STRIDE_BYTES = 128 * KIB;
const RANGE_BYTES = 64 * KIB;
const SIZE_BYTES = RANGE_COUNT * STRIDE_BYTES;

async function overlaid(t, file) {
  const overlay = await OverlayDevice.over(file);
  defer(t, () => overlay.close());
  await completed('zero', (done) => overlay.zero(2 * STRIDE_BYTES, 3 * STRIDE_BYTES, 0, done));
  await writeBytes(overlay, 9 * STRIDE_BYTES + RANGE_BYTES, Buffer.alloc(RANGE_BYTES, 1));
  return overlay;
}

for (const [name, wrap, seeksPerExtent] of [
  ['a file', (_, file) => file, 4],
  ['a slice', (_, file) => new SliceDevice(file, 0, SIZE_BYTES), 4],
  ['an overlay', overlaid, 12],
]) {
  test(`walking ${name} one extent at a time gives its exact map, with a few seeks for each`, async (t) => {
    const pieces = Array.from({ length: RANGE_COUNT }, (_, at) => [at * STRIDE_BYTES, Buffer.alloc(RANGE_BYTES, 1)]);
    const file = await openLocal({ kind: 'local', path: await scratchFile(t, SIZE_BYTES, pieces), readOnly: false });
    defer(t, () => file.close());
    const device = await wrap(t, file);
    const statusFrom = (offset, wantsOne) => blockStatus(device, {}, { offset, length: SIZE_BYTES - offset }, wantsOne);
    const whole = await statusFrom(0, false);
    assert.ok(whole.length > RANGE_COUNT);

    const { mock } = t.mock.method(HeldFile.prototype, 'syscall');
    const walked = [];
    for (let offset = 0; offset < SIZE_BYTES; offset += walked.at(-1).length)
      walked.push(...(await statusFrom(offset, true)));
    assert.deepEqual(walked, whole);
    const seeks = mock.calls.filter((call) => call.arguments[0] === libc.lseek).length;
    assert.ok(seeks >= walked.length && seeks <= seeksPerExtent * walked.length, `${seeks} seeks`);
  });
}
