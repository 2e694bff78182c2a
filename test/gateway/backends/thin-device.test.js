import assert from 'node:assert/strict';
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { test } from 'node:test';
import { openLocal } from '#dist/gateway/backends/local/open-local.js';
import { run } from '../../../scripts/lib/run.js';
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

for (const [name, change] of Object.entries(CHANGES)) {
  test(`the map of a read-only volume is dropped once the volume ${name}`, needsRoot(), async (t) => {
    const backing = await scratchFile(t, MIB);
    const loop = await loopDevice(t, backing);
    const number = readFileSync(`/sys/block/${basename(loop)}/dev`, 'utf8').trim();
    const map = { ranges: [CHUNK], sizeBytes: MIB };
    const thin = { device: number, poolDevice: number, chunkBytes: CHUNK.length, map };
    const device = await openLocal({ kind: 'local', path: loop, readOnly: true, thin });
    defer(t, () => device.close());
    assert.deepEqual(await device.dataRanges(0, MIB), [CHUNK]);
    await change({ loop, backing });
    assert.deepEqual(await device.dataRanges(0, MIB), [{ offset: 0, length: MIB }]);
  });
}
