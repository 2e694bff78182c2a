import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { openDevice } from '#dist/gateway/backends/open-device.js';
import { OverlayDevice } from '#dist/gateway/hosting/overlay-device.js';
import { ChangedRanges } from '#dist/gateway/hosting/overlay-ranges.js';
import { completed, readBytes, writeBytes } from '#dist/gateway/io/device-io.js';
import { attemptBlockgate, run } from '../../../scripts/lib/run.js';
import { compareWithModel, operationsOn } from '../../support/device-model.js';
import { serve } from '../../support/gateway.js';
import { needsPrograms } from '../../support/needs.js';
import { defer, GIB, KIB, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

async function openSource(t, path) {
  const source = await openDevice({ kind: 'local', path, readOnly: true });
  defer(t, () => source.close());
  return source;
}

test('the changed ranges agree with an array of flags', () => {
  const additions = fc.array(fc.tuple(fc.nat(299), fc.constantFrom(1, 1, 1, 1, 2, 3, 5, 80)), { size: 'medium' });
  fc.assert(
    fc.property(additions, fc.constantFrom(2, 4, 8, 512), (ranges, leafLimit) => {
      const changed = new ChangedRanges(leafLimit);
      const flags = Array(400).fill(false);
      for (const [offset, length] of ranges) {
        changed.add(offset, length);
        flags.fill(true, offset, offset + length);
      }
      for (const [offset, flag] of flags.entries()) {
        const change = flags.indexOf(!flag, offset);
        assert.deepEqual([changed.has(offset), changed.runEnd(offset)], [flag, change < 0 ? Infinity : change]);
      }
    }),
    { numRuns: 300 },
  );
});

test('an overlay behaves like a copy of its source, which stays as it was', async (t) => {
  const sizeBytes = 200 * KIB + 13;
  const path = await scratchFile(t, sizeBytes, [
    [0, seededBytes('head', 50 * KIB)],
    [150 * KIB, seededBytes('tail', 50 * KIB + 13)],
  ]);
  const original = readFileSync(path);
  const source = await openSource(t, path);
  await fc.assert(
    fc.asyncProperty(operationsOn(sizeBytes), async (operations) => {
      const overlay = await OverlayDevice.over(source);
      await compareWithModel(overlay, Buffer.from(original), operations).finally(() => overlay.close());
    }),
    { numRuns: 60 },
  );
  assert.ok(readFileSync(path).equals(original));
});

test('writes to one page that are in flight together all land, and zeroing makes a hole', async (t) => {
  const bytes = seededBytes('source', MIB);
  const overlay = await OverlayDevice.over(await openSource(t, await scratchFile(t, 1024 * GIB, [[0, bytes]])));
  defer(t, () => overlay.close());
  const offsets = Array.from({ length: 200 }, (_, index) => index * 17);
  await Promise.all(offsets.map((offset) => writeBytes(overlay, offset, bytes.subarray(offset, offset + 5).fill(7))));
  assert.ok((await readBytes(overlay, 0, MIB)).equals(bytes));

  await completed('zero', (done) => overlay.zero(64 * KIB, 1024 * GIB - 64 * KIB, 0, done));
  await writeBytes(overlay, 900 * GIB, bytes);
  assert.deepEqual(await overlay.dataRanges(0, 1024 * GIB), [
    { offset: 0, length: 64 * KIB },
    { offset: 900 * GIB, length: MIB },
  ]);
});

test(
  'serve --snapshot keeps changes between connections, and drops them at exit',
  needsPrograms('qemu-io'),
  async (t) => {
    const path = await scratchFile(t, MIB, [[0, Buffer.alloc(MIB, 0x11)]]);
    const TMPDIR = scratchFolder(t);
    const gateway = await serve(t, [path, '--snapshot'], { env: { TMPDIR } });
    await run('qemu-io', ['-f', 'raw', '-c', 'write -P 0x22 1000 70000', gateway.uri()]);
    const checks = ['read -P 0x11 0 1000', 'read -P 0x22 1000 70000', 'read -P 0x11 71000 900000'];
    await run('qemu-io', ['-f', 'raw', ...checks.flatMap((check) => ['-c', check]), gateway.uri()]);
    assert.deepEqual(readdirSync(TMPDIR), []);
    await gateway.stop();
    assert.ok(readFileSync(path).equals(Buffer.alloc(MIB, 0x11)));
  },
);

test('an overlay without a place for its file says how to give it one', async (t) => {
  const args = ['serve', await scratchFile(t, MIB), '--snapshot', '--socket', `${scratchFolder(t)}/socket`];
  const { status, stderr } = await attemptBlockgate(args, { env: { TMPDIR: '/nonexistent' } });
  assert.equal(status, 1);
  assert.match(stderr, /cannot create the overlay in \/nonexistent: .*Set TMPDIR/);
});
