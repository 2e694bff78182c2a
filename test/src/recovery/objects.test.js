import assert from 'node:assert/strict';
import { readFileSync, symlinkSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { withDevice } from '#dist/src/sources/prepare-disk.js';
import { resolveDisk } from '#dist/src/sources/resolve.js';
import { attemptBlockgate, blockgate, run } from '../../../scripts/lib/run.js';
import { needsPrograms } from '../../support/needs.js';
import {
  format1Header,
  headerOmap,
  list,
  objectInfo,
  parentRecord,
  snapshotRecord,
  struct,
  text,
  u8,
  u64,
} from '../../support/rbd-encoding.js';
import {
  assertDownloads,
  assertFails,
  folderWith,
  objectName,
  readDamageMap,
  setAttribute,
} from '../../support/recovery.js';
import { KIB, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

const PREFIX = 'rbd_data.ab12';
const OBJECT_BYTES = 64 * KIB;
const [A, B, C, D] = ['a', 'b', 'c', 'd'].map((seed) => seededBytes(seed, OBJECT_BYTES));
const HOLE = Buffer.alloc(OBJECT_BYTES);
const object = (number) => objectName(PREFIX, number);
const fileStoreName = (number, copy) => `${object(number).replace('_', '\\u')}__${copy}_0BADF00D__1`;
const headerFiles = (id, omap) =>
  Object.fromEntries(Object.entries(omap).map(([key, value]) => [`rbd_header.${id}/omap/${key}`, value]));
const header = (id, objects, more) => ({
  [`rbd_header.${id}/data`]: '',
  ...headerFiles(id, headerOmap(id, objects * OBJECT_BYTES, 16, more)),
});

const snapSet = (lastId, cloneIds) =>
  struct(2, 2, u64(lastId), u8(1), list([]), list(cloneIds.map(u64)), list([]), list([]));

test('locate names the object of a format 1 prefix', async (t) => {
  const prefix = 'rb.0.1066.2ae8944a';
  for (const files of [
    { 'vm.rbd': format1Header(prefix, 8 * MIB, 22) },
    { [`${prefix}.000000000000`]: 'x'.repeat(1024) },
  ]) {
    const found = JSON.parse(
      await blockgate(['locate', `objects:${folderWith(t, files)}/${prefix}`, '--sector=1', '--json']),
    );
    assert.deepEqual([found.object, found.objectOffset], ['rb.0.1066.2ae8944a.000000000000', 512]);
  }
  await assertFails(['locate', await scratchFile(t, MIB), '--sector=1'], /is not made of RADOS objects/);
  await assertFails(['locate', 'objects:/x/y'], /Give --sector or --offset/);
  await assertFails(['locate', 'objects:/x/y', '--sector=-1'], /whole number/);
});

test('files as `rados get` leaves them, anywhere in a tree', async (t) => {
  const folder = folderWith(t, {
    [`one@x.rbd/${object(0)}`]: A,
    [`two/deep/${object(1)}`]: B.subarray(0, 10),
    [object(3)]: C,
    [`${object(2)}.bak`]: D,
    [objectName('rbd_data.ab123', 2)]: D,
    'rbd_header.ab12': '',
  });
  symlinkSync(folder, join(folder, 'two/loop'));
  const expected = Buffer.concat([A, Buffer.concat([B.subarray(0, 10)], OBJECT_BYTES), HOLE, C]);
  const told = await assertDownloads(`objects:${folder}/${PREFIX}`, expected);
  assert.match(told, /1 file\(s\) such as .*\.bak are ignored/);
  assert.match(told, /Guessed an object size of 65536 .*a size of 262144/);
});

test('equal writes far apart are not taken for small objects', async (t) => {
  const folder = folderWith(t, { [object(0)]: A, [object(2)]: B, [object(4)]: C });
  const { object: name } = JSON.parse(
    await blockgate(['locate', `objects:${folder}/${PREFIX}`, '--offset=8M', '--json']),
  );
  assert.equal(name, object(2));
});

test(
  'a lost size is taken from the filesystem or partition table on the image',
  needsPrograms('mkfs.ext4', 'sgdisk'),
  async (t) => {
    const makers = { ext4: (path) => run('mkfs.ext4', ['-q', path]), GPT: (path) => run('sgdisk', ['--new=1', path]) };
    for (const [format, make] of Object.entries(makers)) {
      const disk = await scratchFile(t, 11 * MIB);
      await make(disk);
      const start = readFileSync(disk).subarray(0, 100 * KIB);
      const told = await assertDownloads(
        `objects:${folderWith(t, { [object(0)]: start })}/${PREFIX}`,
        Buffer.concat([start], 11 * MIB),
      );
      assert.match(told, new RegExp(`from the ${format} on it`));
    }
  },
);

test(
  'a FileStore disk: heads and snapshot copies, with and without attributes',
  needsPrograms('python3'),
  async (t) => {
    const names = [
      [0, 'head'],
      [0, 'a'],
      [1, 'head'],
      [2, '10'],
      [2, 'snapdir'],
    ].map(([number, copy]) => `current/1.0_head/DIR_D/${fileStoreName(number, copy)}`);
    const folder = folderWith(t, Object.fromEntries([A, B, C, D, ''].map((bytes, index) => [names[index], bytes])));
    const source = `objects:${folder}/${PREFIX}`;
    const hints = ['--size=192K', '--object-size=64K'];
    await assertDownloads(source, Buffer.concat([A, C, HOLE]), hints);
    assert.match(
      await assertDownloads(`${source}@10`, Buffer.concat([B, C, D]), hints),
      /lack their snapset attribute/,
    );

    // Object 1 was first written after snapshot 10, and object 2 lived only at snapshot 16.
    const [head0, , head1, clone2, snapdir2] = names.map((name) => join(folder, name));
    await setAttribute(head0, 'snapset', snapSet(10, [10]).subarray(0, 9));
    await setAttribute(head0, 'snapset@1', snapSet(10, [10]).subarray(9));
    await setAttribute(head1, 'snapset', snapSet(10, []));
    await setAttribute(snapdir2, 'snapset', snapSet(16, [16]));
    await setAttribute(clone2, '_', objectInfo({ sizeBytes: OBJECT_BYTES, snapshotIds: [16] }));
    await assertDownloads(`${source}@10`, Buffer.concat([B, HOLE, HOLE]), hints);
    await assertDownloads(`${source}@16`, Buffer.concat([A, C, D]), hints);
    await assertDownloads(`${source}@17`, Buffer.concat([A, C, HOLE]), hints);
  },
);

test('replicas that differ are reported, and the best is used', needsPrograms('python3'), async (t) => {
  const copies = { osd0: [A, B, D, A], osd1: [A, D, C, D], osd2: [A, undefined, C, undefined] };
  const entries = Object.entries(copies).flatMap(([osd, all]) =>
    all.flatMap((bytes, number) => (bytes ? [[`${osd}/${object(number)}`, bytes]] : [])),
  );
  const folder = folderWith(t, Object.fromEntries(entries));
  await setAttribute(join(folder, 'osd0', object(1)), '_', objectInfo({ sizeBytes: OBJECT_BYTES, change: 8 }));
  await setAttribute(join(folder, 'osd1', object(1)), '_', objectInfo({ sizeBytes: OBJECT_BYTES, change: 7 }));
  utimesSync(join(folder, 'osd0', object(3)), 1, 1);
  const told = await assertDownloads(`objects:${folder}/${PREFIX}`, Buffer.concat([A, B, C, D]));
  const reasons = [...told.matchAll(/replicas of \S+(\d) differ: .* as (.*)/g)].map(
    ([, number, reason]) => `${number}: ${reason}`,
  );
  assert.deepEqual(reasons.sort(), [
    '1: it has the newest version',
    '2: more replicas agree with it',
    '3: its file is the newest, which is a guess',
  ]);
  const { stdout, stderr } = await attemptBlockgate(['recover', 'scan', folder, '--json']);
  const [{ source, state, problems }] = JSON.parse(stdout);
  assert.deepEqual(
    [source, state, problems.filter((problem) => problem.includes('differ')).length, stderr.match(/differ/g).length],
    [`objects:${folder}/${PREFIX}`, 'orphaned', 3, 3],
  );
});

test('an unreadable object is no hole; salvage maps it and goes on', needsPrograms('python3'), async (t) => {
  const shard = `${fileStoreName(3, 'head')}_ffffffffffffffff_0`;
  const folder = folderWith(t, {
    ...header('ab12', 6),
    [object(0)]: A,
    [object(2)]: B.subarray(0, 9),
    [shard]: C,
    [object(5)]: D,
  });
  symlinkSync('gone', join(folder, object(1)));
  await setAttribute(join(folder, object(2)), '_', objectInfo({ sizeBytes: OBJECT_BYTES }));
  const [source, path] = [`objects:${folder}/${PREFIX}`, join(folder, 'copy')];
  assert.match(await assertFails(['vol', 'download', source, path], /i\/o error/), /cannot examine .*0001.*--salvage/);
  const { status, stderr } = await attemptBlockgate(['vol', 'download', source, path, '--salvage', '--resume']);
  assert.equal(status, 0, stderr);
  assert.match(stderr, /could not be read are listed in .*copy\.damage/);
  assert.ok(readFileSync(path).equals(Buffer.concat([A, HOLE, HOLE, HOLE, HOLE, D])));
  const damage = readDamageMap(`${path}.damage`);
  assert.deepEqual(
    damage.map((each) => [each.offset, each.length, each.object]),
    [1, 2, 3].map((number) => [number * OBJECT_BYTES, OBJECT_BYTES, object(number)]),
  );
  assert.match(
    damage.map(({ error }) => error).join(),
    /no such file.*holds 9 of the object's 65536 bytes.*erasure-coded/,
  );
  const fullMap = join(scratchFolder(t), 'map');
  symlinkSync('/dev/full', fullMap);
  await assertFails(['vol', 'download', source, '-', `--damage-map=${fullMap}`], /i\/o error/);
});

test('a parent loop or a lost parent is refused, and salvage keeps what the clone has', async (t) => {
  const clone = (id, parentId) =>
    header(id, 2, {
      parent: parentRecord(parentId, 4, 2 * OBJECT_BYTES),
      snapshot_4: snapshotRecord(4, 's', 2 * OBJECT_BYTES, 2 * OBJECT_BYTES),
    });
  const looped = folderWith(t, { ...clone('ab12', 'cd34'), ...clone('cd34', 'ab12'), [object(0)]: A });
  await assertFails(['vol', 'download', `objects:${looped}/${PREFIX}`, '-'], /chain of parents is a loop/);
  const folder = folderWith(t, { ...clone('ab12', 'cd34'), [object(0)]: A, [objectName('rbd_data.ef56', 1)]: B });
  const source = `objects:${folder}/${PREFIX}`;
  await assertFails(['vol', 'download', source, '-'], /cannot open the parent .*cd34@4.*--parent/);
  await assertDownloads(source, Buffer.concat([A, B]), ['--parent=rbd_data.ef56']);
  await assertDownloads(source, Buffer.concat([A, HOLE]), ['--salvage'], { cwd: folder });
  assert.equal(JSON.parse(readFileSync(join(folder, `${PREFIX}.damage`))).offset, OBJECT_BYTES);
});

test('a corrupt header is set aside only on request', async (t) => {
  const source = `objects:${folderWith(t, { ...header('ab12', 2, { order: u8(99) }), [object(0)]: A, [object(1)]: B })}/${PREFIX}`;
  await assertFails(['vol', 'download', source, '-'], /rbd_header.ab12 is corrupt.*give --size/);
  assert.match(await assertDownloads(source, Buffer.concat([A, B]), ['--size=128K']), /Going on without the header/);
});

test('a name or prefix that could mean two images is refused, with a source for each', async (t) => {
  const inPool = (place, name) => `#${place.replace(':', ':00000000:')}::${name}:head#/data`;
  const folder = folderWith(t, {
    'a/rbd_id.vm': text('ab12'),
    'b/rbd_id.vm': text('cd34'),
    [inPool('1:', object(0))]: A,
    [inPool('2:ns', object(0))]: B,
    [objectName('rbd_data.cd34', 0)]: C,
  });
  const choicesFor = async (image) =>
    (await assertFails(['vol', 'download', `objects:${folder}/${image}`, '-'], /could mean \d images/))
      .split('these:')[1]
      .match(/objects:\S+[^,\s]/g);
  assert.equal((await choicesFor('vm')).length, 3);
  const choices = await choicesFor(PREFIX);
  assert.deepEqual(choices, [`objects:${folder}/1:${PREFIX}`, `objects:${folder}/2.ns:${PREFIX}`]);
  for (const [index, bytes] of [A, B].entries()) await assertDownloads(choices[index], bytes, ['--size=64K']);
  const scanned = JSON.parse(await blockgate(['recover', 'scan', folder, '--json']));
  assert.deepEqual(
    scanned.map(({ source }) => source),
    [...choices, `objects:${folder}/rbd_data.cd34`],
  );
});

test('a folder with no OSD and no object is an error, and loose objects are never intact', async (t) => {
  await assertFails(
    ['recover', 'scan', folderWith(t, { 'osd/notes.txt': 'nothing here' })],
    /has no OSD and no object/,
  );
  const [{ state, problems }] = JSON.parse(
    await blockgate(['recover', 'scan', folderWith(t, { ...header('ab12', 1), [object(0)]: A }), '--json']),
  );
  assert.equal(state, 'unverified');
  assert.match(problems.join(), /without their placement groups/);
});

test('malformed sources and hints are refused with a remedy', async (t) => {
  const source = `objects:${folderWith(t, { [object(0)]: A })}/${PREFIX}`;
  const cases = [
    ['rados:rbd', {}, /is not a source. Write rados:POOL/],
    ['rados:a/b/c/d', {}, /is not a source/],
    ['objects:folder/', {}, /is not a source. Write objects:DIR/],
    [`${source}@`, {}, /is not a source/],
    ['objects:/nonexistent/rbd_data.ab', {}, /cannot list \/nonexistent/],
    [source, { objectBytes: 100 * KIB }, /no power of two/],
    [source, { stripeCount: 2 }, /Give --stripe-unit too/],
    [source, { stripeCount: 2, stripeUnitBytes: 3000 }, /does not divide/],
    [source, { ecProfile: 'k=4' }, /needs k and m/],
    [source, { ecProfile: 'k=4,m=2,stripe=4K' }, /unknown setting "stripe"/],
    [source, { ecProfile: 'k=4,m=2,stripe_unit=big' }, /impossible stripe unit/],
    ['rados:rbd/vm', { ecProfile: 'k=4,m=2' }, /does not apply/],
    [source, { parents: ['lvm:a/b'] }, /cannot be a parent/],
    [source, { parents: [PREFIX] }, /is a loop/],
  ];
  for (const [given, hints, message] of cases) {
    const open = async () =>
      withDevice(await resolveDisk(given, { ceph: {}, hints }), { readOnly: true }, async () => {});
    await assert.rejects(open, { name: 'BlockgateError', message });
  }
});
