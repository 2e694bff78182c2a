import assert from 'node:assert/strict';
import { constants, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { test } from 'node:test';
import { openLocal } from '#dist/gateway/backends/local/open-local.js';
import { deviceTraffic, ThinDevice } from '#dist/gateway/backends/local/thin-device.js';
import { HeldFile } from '#dist/native/held-file.js';
import { run } from '../../../scripts/lib/run.js';
import { BufferDevice } from '../../support/buffer-device.js';
import { needsRoot } from '../../support/needs.js';
import { defer, KIB, loopDevice, MIB, scratchFile } from '../../support/scratch.js';

const CHUNK = { offset: 0, length: 64 * KIB };

const CHANGES = {
  'is written after all': ({ loop }) => writeFileSync(loop, Buffer.alloc(MIB, 1), { flag: 'r+' }),
  shrinks: ({ loop, backing }) => {
    truncateSync(backing, MIB / 2);
    return run('losetup', ['--set-capacity', loop]);
  },
};

async function thinVolume(t) {
  const backing = await scratchFile(t, MIB);
  const loop = await loopDevice(t, backing);
  const number = readFileSync(`/sys/block/${basename(loop)}/dev`, 'utf8').trim();
  const map = { ranges: [CHUNK], sizeBytes: MIB };
  return { loop, backing, thin: { device: number, poolDevice: number, chunkBytes: CHUNK.length, map } };
}

for (const [name, change] of Object.entries(CHANGES)) {
  test(`the map of a read-only volume is dropped once the volume ${name}`, needsRoot(), async (t) => {
    const volume = await thinVolume(t);
    const device = await openLocal({ kind: 'local', path: volume.loop, readOnly: true, thin: volume.thin });
    defer(t, () => device.close());
    assert.deepEqual(await device.dataRanges(0, MIB), [CHUNK]);
    await change(volume);
    assert.deepEqual(await device.dataRanges(0, MIB), [{ offset: 0, length: MIB }]);
  });
}

test('the map is dropped if the volume shrinks during the flush that confirms it', needsRoot(), async (t) => {
  const volume = await thinVolume(t);
  const file = await HeldFile.open(volume.loop, constants.O_RDONLY);
  defer(t, () => file.close());
  const inner = new BufferDevice(Buffer.alloc(MIB));
  const { writtenBytes } = await deviceTraffic(volume.thin.device);
  const device = new ThinDevice(inner, volume.thin, { file, freesChunks: false, writtenBytes });
  assert.deepEqual(await device.dataRanges(0, MIB), [CHUNK]);
  inner.flush = (done) => CHANGES.shrinks(volume).then(() => done.complete(0));
  assert.deepEqual(await device.dataRanges(0, MIB), [{ offset: 0, length: MIB }]);
});
