import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { openLayer } from '#dist/gateway/backends/images/rbd-export/open-rbd-export.js';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { parseSource } from '#dist/src/service/config/values.js';
import { attemptBlockgate, blockgate, run } from '../../../../scripts/lib/run.js';
import { BufferDevice } from '../../../support/buffer-device.js';
import { cloneImage, createImage, exportImage, rbd } from '../../../support/ceph.js';
import { captureLog, damageAt, damaged, resultOrRefusal } from '../../../support/corruption.js';
import { startBlockgate } from '../../../support/gateway.js';
import { assertDiskIs, contentsOf, randomChanges, withDisk } from '../../../support/images.js';
import { mount, mountPoint, needsFuse } from '../../../support/mount.js';
import { needsCeph } from '../../../support/needs.js';
import { Random } from '../../../support/random.js';
import { applyDiff, diffStream, exportStream } from '../../../support/rbd-streams.js';
import { assertDownloads, changeImage, folderWith } from '../../../support/recovery.js';
import { MIB, scratchFolder } from '../../../support/scratch.js';

const NOTHING = Buffer.alloc(0);

function openStreams([first, ...later], snapshot) {
  const settings = { labels: [first, ...later].map((_, number) => `file${number}`), snapshot };
  const others = later.map((bytes) => new BufferDevice(bytes));
  return openLayer(new BufferDevice(first), settings, { label: 'sample', others, noteProgress() {} });
}

const whole = (device) => readBytes(device, 0, device.sizeBytes);
const listIn = (folder, ...names) => `rbd-export:${names.map((name) => join(folder, name)).join()}`;
const save = (command, image, path, ...args) => rbd([command, '--no-progress', ...args, image, path]);

describe('what rbd has exported', { ...needsCeph(), concurrency: 2 }, () => {
  const layouts = {
    plain: ['--object-size=256K'],
    striped: ['--object-size=128K', '--stripe-unit=16K', '--stripe-count=3'],
    cloned: ['--object-size=256K'],
  };
  for (const [seed, [name, layout]] of Object.entries(layouts).entries()) {
    test(`reads as each snapshot of a ${name} image did`, async (t) => {
      const [random, folder] = [new Random(seed + Number(process.env.FUZZ_SEED ?? 0)), scratchFolder(t)];
      const file = (each) => join(folder, each);
      let image = await createImage(t, '4M', layout);
      await changeImage(t, image, [[MIB + 100, 300_000]]);
      if (name === 'cloned') image = await cloneImage(t, image, 'gold');
      const states = {};
      for (const [snapshot, mebibytes] of Object.entries({ a: 4, b: 2, c: 5, head: 5 })) {
        if (['b', 'c'].includes(snapshot))
          await rbd(['resize', '--no-progress', '--allow-shrink', `--size=${mebibytes}M`, image]);
        await changeImage(t, image, randomChanges(random, mebibytes * MIB));
        if (snapshot === 'c') await save('export', image, file('format2'), '--export-format=2');
        if (snapshot !== 'head') await rbd(['snap', 'create', `${image}@${snapshot}`]);
        states[snapshot] = await exportImage(image);
      }
      assert.deepEqual([states.b.length, states.c.length], [2 * MIB, 5 * MIB]);
      writeFileSync(file('raw'), states.a);
      await save('export-diff', `${image}@a`, file('a'));
      await save('export-diff', `${image}@b`, file('ab'), '--from-snap=a');
      await save('export-diff', `${image}@c`, file('bc'), '--from-snap=b', '--whole-object');
      await save('export-diff', image, file('rest'), '--from-snap=c');
      for (const files of [
        ['a', 'ab', 'bc', 'rest'],
        ['raw', 'ab', 'bc', 'rest'],
        ['format2', 'bc', 'rest'],
      ]) {
        for (const [snapshot, bytes] of Object.entries(states))
          await assertDiskIs(listIn(folder, ...files) + (snapshot === 'head' ? '' : `#${snapshot}`), bytes, random);
      }
      const map = await assertDiskIs(listIn(folder, 'format2'), states.c, random);
      assert.ok(map.reduce((sum, { length }) => sum + length, 0) < states.c.length);
    });
  }

  test('gives back a deleted file with one browse', needsFuse(), async (t) => {
    const [folder, image] = [scratchFolder(t), await createImage(t, '8M')];
    const [files, raw] = [join(folder, 'files'), join(folder, 'raw')];
    const backUp = async (snapshot, ...args) => {
      await run('mkfs.ext4', ['-qF', '-d', files, raw, '8M']);
      await blockgate(['vol', 'upload', `rbd:${image}`, raw]);
      await rbd(['snap', 'create', `${image}@${snapshot}`]);
      await save('export-diff', `${image}@${snapshot}`, join(folder, snapshot), ...args);
    };
    mkdirSync(files);
    await backUp('sunday');
    writeFileSync(join(files, 'letter'), 'found');
    await backUp('monday', '--from-snap=sunday');
    rmSync(join(files, 'letter'));
    await backUp('tuesday', '--from-snap=monday');
    const [directory, chain] = [mountPoint(t), listIn(folder, 'sunday', 'monday', 'tuesday')];
    await startBlockgate(t, ['browse', `${chain}#monday`, directory]);
    assert.equal(readFileSync(join(directory, 'disk/letter'), 'utf8'), 'found');
    const mounted = await mount(t, [`vm=${chain}`]);
    assert.deepEqual(readdirSync(mounted.path('vm/snapshots')).sort(), ['monday', 'sunday', 'tuesday']);
    assert.ok(readFileSync(mounted.path('vm/snapshots/monday/disk')).equals(await exportImage(`${image}@monday`)));
  });
});

const DIFFS = {
  a: { to: 'a', sizeBytes: 5000, changes: [{ offset: 10, length: 3000, seed: 1 }] },
  ab: { from: 'a', to: 'b', sizeBytes: 2000, changes: [{ offset: 100, length: 50 }] },
  bc: { from: 'b', to: 'c', sizeBytes: 6000, changes: [{ offset: 5000, length: 9, seed: 2 }] },
  cd: { from: 'c', to: 'd' },
  rest: { from: 'b', sizeBytes: 2000 },
};
const STREAMS = Object.fromEntries(Object.entries(DIFFS).map(([name, diff]) => [name, diffStream(diff)]));
const stateAfter = (...names) => names.map((name) => DIFFS[name]).reduce(applyDiff, NOTHING);

describe('a chain of diffs', () => {
  test('is refused by snapshot name if it has a gap or is out of order', async (t) => {
    const folder = folderWith(t, { ...STREAMS, raw: Buffer.alloc(512), back: diffStream({ from: 'b', to: 'a' }) });
    for (const [files, pattern] of [
      ['a bc', /bc starts from the snapshot b, but .*a before it ends with the snapshot a/],
      ['a ab cd', /cd starts from the snapshot c, but .* ends with the snapshot b/],
      ['a bc ab', /ab starts from the snapshot a, but .*bc before it ends with the snapshot c/],
      ['raw bc ab', /ab starts from the snapshot a, but/],
      ['a ab ab', /ab starts from the snapshot a, but .* ends with the snapshot b/],
      ['a ab rest bc', /bc starts from the snapshot b, but .* ends with no snapshot/],
      ['a ab back', /leads to the snapshot a, which the chain has already/],
      ['ab bc', /ab starts from the snapshot a, and nothing before it leads to that/],
      ['ab a', /a starts from an empty disk, and leads to the snapshot a/],
      ['a raw', /raw is no diff/],
      ['a ab#c', /there is no snapshot c/],
    ])
      await assert.rejects(contentsOf(listIn(folder, ...files.split(' '))), pattern);
  });

  test('is never taken for whole when it is cut, at any byte', async () => {
    const stream = exportStream([DIFFS.a, DIFFS.ab, DIFFS.rest]);
    const firstEnd = exportStream([DIFFS.a]).length;
    for (let length = 'rbd image v2\n'.length; length < stream.length; length += length % 3000 > 200 ? 97 : 1) {
      const cut = stream.subarray(0, length);
      await assert.rejects(openStreams([cut]), /corrupt|unknown|not as a stream/, `cut to ${length} bytes`);
      if (length >= firstEnd) assert.deepEqual(await whole(await openStreams([cut], 'a')), stateAfter('a'));
    }
    for (let length = 0; length < STREAMS.bc.length; length++)
      await assert.rejects(openStreams([STREAMS.a, STREAMS.ab, STREAMS.bc.subarray(0, length)]), /corrupt|no diff/);
  });

  test('is refused for a record or a version that is not known, and for what follows its end', async (t) => {
    const withTag = Buffer.concat([STREAMS.a.subarray(0, -1), Buffer.from('qe')]);
    await assert.rejects(openStreams([withTag]), /unknown kind 0x71/);
    await assert.rejects(openStreams([Buffer.from('rbd diff v3\ne')]), /"rbd diff v3"/);
    await assert.rejects(openStreams([diffStream({ ...DIFFS.a, sizeBytes: 3000 })]), /beyond the image's 3000 bytes/);
    const folder = folderWith(t, { both: Buffer.concat([STREAMS.a, STREAMS.ab]) });
    await assert.rejects(contentsOf(listIn(folder, 'both')), /bytes follow its end/);
  });

  test('says where its first file is taken on trust', async (t) => {
    const bases = { packed: gzipSync(STREAMS.a), empty: '', raw: Buffer.alloc(512) };
    const folder = folderWith(t, { ...bases, ab: STREAMS.ab, a: STREAMS.a });
    const log = captureLog();
    await contentsOf(listIn(folder, 'a', 'ab'));
    assert.deepEqual(log, []);
    await contentsOf(listIn(folder, 'raw', 'ab'));
    assert.match(log.join(), /nothing shows that it is the snapshot a. It has 512 bytes, and the next state 2000/);
    for (const files of [['packed', 'ab'], ['empty', 'ab'], ['empty']])
      await assert.rejects(contentsOf(listIn(folder, ...files)), /nor with \d+ bytes a raw export/);
    assert.match(log.join(), /compressed with gzip/);
  });

  test('takes any name for a file or a snapshot, and keeps its files when they are renamed', async (t) => {
    const odd = diffStream({ ...DIFFS.bc, to: 'c#1,x' });
    const cwd = join(folderWith(t, { 'x,y/a,1': STREAMS.a, 'x,y/#ab': STREAMS.ab, 'x,y/bc': odd }), 'x,y');
    const listed = JSON.parse(await blockgate(['snap', 'list', 'rbd-export:a,,1,./#ab,bc#', '--json'], { cwd }));
    assert.deepEqual(
      listed.map(({ name }) => name),
      ['a', 'b', 'id=2 (c#1,x)'],
    );
    await assertDownloads(listed[2].source, stateAfter('a', 'ab', 'bc'));
    const checked = await attemptBlockgate(['serve', 'rbd-export:a,1', '--check'], { cwd });
    assert.deepEqual([checked.status, checked.stderr], [0, ''], 'the size of a stream is not that of its disk');
    await assertDownloads('rbd-export:a,1', stateAfter('a'), [], { cwd });
    await withDisk(parseSource('rbd-export:a,,1,./#ab,bc#b', cwd), async (device) => {
      renameSync(join(cwd, 'bc'), join(cwd, 'a,1'));
      assert.deepEqual(await whole(device), stateAfter('a', 'ab'));
    });
  });

  test('may be thousands long', async () => {
    const diffs = Array.from({ length: 4000 }, (_, number) => ({
      from: number === 0 ? undefined : `s${number - 1}`,
      to: `s${number}`,
      sizeBytes: 5000,
      changes: [{ offset: number, length: 1, seed: number }],
    }));
    assert.deepEqual(await whole(await openStreams([exportStream(diffs)])), diffs.reduce(applyDiff, NOTHING));
    await assert.rejects(openStreams([exportStream([...diffs, {}])]), /claims 4001 diffs/);
  });

  test('reads as its records say, in whatever order they come and overlap', async () => {
    const change = fc.record({
      offset: fc.nat(299),
      length: fc.nat(100),
      seed: fc.option(fc.nat(), { nil: undefined }),
    });
    const diff = fc.record({
      sizeBytes: fc.integer({ min: 1, max: 400 }),
      changes: fc.array(change, { maxLength: 20 }),
    });
    const readsRight = async (sketches, isOneFile) => {
      const diffs = sketches.map(({ sizeBytes, changes }, number) => ({
        from: number === 0 ? undefined : `s${number - 1}`,
        to: `s${number}`,
        sizeBytes,
        changes: changes.filter(({ offset, length, seed }) => offset + (seed === undefined ? 0 : length) <= sizeBytes),
      }));
      const device = await openStreams(isOneFile ? [exportStream(diffs)] : diffs.map(diffStream));
      const expected = diffs.reduce(applyDiff, NOTHING);
      assert.deepEqual(await whole(device), expected);
      for (const { offset, length } of await device.dataRanges(0, expected.length))
        expected.fill(0, offset, offset + length);
      assert.deepEqual(expected, Buffer.alloc(expected.length), 'the map hides data');
    };
    await fc.assert(fc.asyncProperty(fc.array(diff, { minLength: 1, maxLength: 5 }), fc.boolean(), readsRight));
  });

  test('gives bytes or a refusal, however it is damaged', async () => {
    const small = { ...DIFFS.a, changes: [{ offset: 10, length: 20, seed: 1 }] };
    const streams = [exportStream([small, DIFFS.ab]), STREAMS.bc];
    const survives = (which, damage) =>
      resultOrRefusal(async () => {
        const device = await openStreams(streams.with(which, damaged(streams[which], damage)));
        assert.equal((await readBytes(device, 0, Math.min(device.sizeBytes, 9000))).length > 0, device.sizeBytes > 0);
        await device.dataRanges(0, device.sizeBytes);
      });
    await fc.assert(fc.asyncProperty(fc.nat(1), damageAt(fc.nat(400)), survives), { numRuns: 500 });
  });
});
