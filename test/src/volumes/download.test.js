import assert from 'node:assert/strict';
import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  readSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { resolveDisk } from '#dist/src/sources/resolve.js';
import { download } from '#dist/src/volumes/download/download.js';
import { attempt, BLOCKGATE, blockgate, run } from '../../../scripts/lib/run.js';
import { createImage, exportImage, rbd } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { needsCeph, needsRoot } from '../../support/needs.js';
import { assertDownloads, assertFails, changeImage, folderWith, objectName } from '../../support/recovery.js';
import { GIB, KIB, loopDevice, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

const DATA = seededBytes('download', 100 * KIB);
const downloadJson = async (...args) => JSON.parse(await blockgate(['vol', 'download', '--json', ...args]));
const newPath = (t) => join(scratchFolder(t), 'copy.img');
const assertHolds = (path, expected) => assert.ok(readFileSync(path).equals(expected), `${path} has other bytes`);

function overwrite(path, offset, bytes) {
  const contents = readFileSync(path);
  contents.set(bytes, offset);
  writeFileSync(path, contents);
}

/** Stops a download after its first few pieces, and resolves to how far it got. */
async function interrupt(text, path) {
  const signal = {
    get aborted() {
      return existsSync(`${path}.resume`) && ++this.polls > 18;
    },
    polls: 0,
  };
  await assert.rejects(
    download(await resolveDisk(text, { ceph: {} }), path, { signal }),
    /interrupted.*go on with --resume/,
  );
  assert.ok(!existsSync(path));
  const { syncedBytes, sizeBytes } = JSON.parse(readFileSync(`${path}.resume`));
  assert.ok(syncedBytes > 0 && syncedBytes < sizeBytes);
  return syncedBytes;
}

const scatteredFile = (t) =>
  scratchFile(
    t,
    16 * MIB,
    Array.from({ length: 16 }, (_, index) => [index * MIB, DATA]),
  );

test('a huge sparse source makes a sparse file, and zeroes become holes', async (t) => {
  const source = await scratchFile(t, 2048 * GIB + 5, [
    [1, DATA],
    [GIB, Buffer.alloc(4 * MIB)],
    [2000 * GIB, DATA],
  ]);
  const path = newPath(t);
  await downloadJson(source, path);
  assert.deepEqual(readdirSync(join(path, '..')), ['copy.img']);
  assert.equal(statSync(path).size, 2048 * GIB + 5);
  assert.ok(statSync(path).blocks * 512 < MIB);
  const fd = openSync(path);
  for (const offset of [1, 2000 * GIB]) {
    const bytes = Buffer.alloc(DATA.length);
    readSync(fd, bytes, 0, bytes.length, offset);
    assert.deepEqual(bytes, DATA);
  }
  closeSync(fd);
});

test('standard output gets every byte, and its failure is ours', async (t) => {
  const source = await scratchFile(t, 9 * MIB + 1, [[5 * MIB + 7, DATA]]);
  await assertDownloads(source, readFileSync(source));
  const path = newPath(t);
  const redirected = (target) =>
    attempt('bash', ['-c', '"$0" "$1" vol download "$2" - >"$3"', process.execPath, BLOCKGATE, source, target]);
  await redirected(path);
  assertHolds(path, readFileSync(source));
  const { status, stderr } = await redirected('/dev/full');
  assert.equal(status, 1);
  assert.match(stderr, /cannot write to standard output: no space/);
});

test('a terminal gets a progress bar', async (t) => {
  const env = { NODE: process.execPath, BLOCKGATE, SOURCE: await scatteredFile(t), COPY: newPath(t) };
  const output = await run('script', ['-qec', '"$NODE" "$BLOCKGATE" vol download "$SOURCE" "$COPY"', '/dev/null'], {
    env,
  });
  assert.match(output, /downloading \[=+\] 100% {2}16 MiB of 16 MiB/);
});

test('nothing is overwritten unasked', async (t) => {
  const folder = folderWith(t, { source: DATA, empty: '', old: 'precious', 'other.partial': 'precious' });
  const args = (...rest) => [['vol', 'download', ...rest], { cwd: folder }];
  const refused = (pattern, ...rest) => assertFails(args(...rest)[0], pattern, { cwd: folder });
  await refused(/old exists.*--force/, 'source', 'old');
  await refused(/old exists/, 'source', 'old', '--resume');
  await refused(/other.partial exists/, 'source', 'other', '--resume');
  await refused(/is the source itself/, 'source', './source', '--force');
  await refused(/cannot open .*missing/, 'missing', 'old', '--force');
  await refused(/neither a file nor a block device/, 'source', '.', '--force');
  await refused(/cannot create nowhere\/new.partial/, 'source', 'nowhere/new');
  await refused(/--salvage and the like do not apply/, 'source', 'new', '--salvage');
  await refused(/not a snapshot/, 'source', 'old', '--from', 'x');
  const gateway = await serve(t, [join(folder, 'old')]);
  await refused(/old is in use/, 'source', 'old', '--force');
  await gateway.stop();
  assert.deepEqual(readdirSync(folder), ['empty', 'old', 'other.partial', 'source']);
  for (const name of ['old', 'other.partial']) assertHolds(join(folder, name), Buffer.from('precious'));
  await blockgate(...args('source', 'old', '--force'));
  assertHolds(join(folder, 'old'), DATA);
  await blockgate(...args('empty', 'old', '--force'));
  assertHolds(join(folder, 'old'), Buffer.alloc(0));
});

test('a resume skips what was synced, and trusts nothing after it', async (t) => {
  const [source, path] = [await scatteredFile(t), newPath(t)];
  const syncedBytes = await interrupt(source, path);
  overwrite(`${path}.partial`, syncedBytes, seededBytes('torn', 16 * MIB - syncedBytes));
  await assertFails(['vol', 'download', source, path], /partial exists.*--resume/);
  await assertFails(['vol', 'download', await scatteredFile(t), path, '--resume'], /it is a copy of file:/);
  assert.equal((await downloadJson(source, path, '--resume')).resumedAt, syncedBytes);
  assertHolds(path, readFileSync(source));
  assert.deepEqual(readdirSync(join(path, '..')), ['copy.img']);
});

test('a resume notices a changed file and a broken record', async (t) => {
  const [source, path] = [await scatteredFile(t), newPath(t)];
  await interrupt(source, path);
  overwrite(source, 5, Buffer.from('new'));
  await assertFails(['vol', 'download', source, path, '--resume'], /has changed since.*--force/);
  writeFileSync(`${path}.resume`, '{"format":1');
  await assertFails(['vol', 'download', source, path, '--resume'], /is not a resume file/);
  await downloadJson(source, path, '--force');
  assertHolds(path, readFileSync(source));
});

test('a download that an unreadable object stopped goes on once that is mended', async (t) => {
  const objects = Array.from({ length: 4 }, (_, number) => [
    objectName('rbd_data.ab', number),
    seededBytes(number, MIB),
  ]);
  const folder = folderWith(t, Object.fromEntries(objects));
  const [broken, path] = [join(folder, objects[2][0]), newPath(t)];
  rmSync(broken);
  mkdirSync(broken);
  await assertFails(['vol', 'download', `objects:${folder}/rbd_data.ab`, path], /\(EIO\)\. 2 MiB are in/);
  rmSync(broken, { recursive: true });
  writeFileSync(broken, objects[2][1]);
  assert.equal((await downloadJson(`objects:${folder}/rbd_data.ab`, path, '--resume')).resumedAt, 2 * MIB);
  assertHolds(path, Buffer.concat(objects.map(([, bytes]) => bytes)));
});

test('a block device is copied anew on resuming, and overwritten only on request', needsRoot(), async (t) => {
  const device = await loopDevice(
    t,
    await scratchFile(t, 48 * MIB, [
      [0, DATA],
      [40 * MIB, DATA],
    ]),
  );
  const path = newPath(t);
  await interrupt(device, path);
  const small = await scratchFile(t, MIB, [[200 * KIB, DATA]]);
  await assertFails(['vol', 'download', small, device], /Overwrite the device with --force/);
  await downloadJson(small, device, '--force');
  assert.equal((await downloadJson(device, path, '--resume')).resumedAt, 0);
  const expected = Buffer.concat([readFileSync(small), Buffer.alloc(39 * MIB), DATA], 48 * MIB);
  assertHolds(path, expected);
});

test('a resume notices a write to an RBD image, and a snapshot taken again', needsCeph(), async (t) => {
  const image = await createImage(t, '16M', ['--object-size=256K']);
  await changeImage(
    t,
    image,
    Array.from({ length: 16 }, (_, index) => [index * MIB, 4 * KIB]),
  );
  await rbd(['snap', 'create', `${image}@s`]);
  const [head, snapshot, untouched] = [newPath(t), newPath(t), newPath(t)];
  await interrupt(`rbd:${image}`, head);
  await interrupt(`rbd:${image}@s`, snapshot);
  await changeImage(t, image, [[0, 512]]);
  await rbd(['snap', 'rm', `${image}@s`]);
  await rbd(['snap', 'create', `${image}@s`]);
  await assertFails(['vol', 'download', `rbd:${image}`, head, '--resume'], /has changed since/);
  await assertFails(['vol', 'download', `rbd:${image}@s`, snapshot, '--resume'], /has changed since/);
  const syncedBytes = await interrupt(`rbd:${image}`, untouched);
  await changeImage(t, image, [[16 * MIB - 512, 512]]);
  assert.equal((await downloadJson(`rbd:${image}`, untouched, '--resume')).resumedAt, syncedBytes);
  assertHolds(untouched, await exportImage(image));
});

test('--from follows writes, discards and resizes, and refuses the wrong base', needsCeph(), async (t) => {
  const image = await createImage(t, '8M', ['--object-size=1M']);
  const snapshotAfter = async (name, steps, size) => {
    if (size) await rbd(['resize', '--allow-shrink', '--size', size, image]);
    await changeImage(t, image, steps);
    await rbd(['snap', 'create', `${image}@${name}`]);
  };
  await snapshotAfter('s1', [[0, 8 * MIB]]);
  await snapshotAfter('s2', [[MIB + 5, 100], 'discard 3M 1M']);
  await snapshotAfter('s3', [[11 * MIB, 4 * KIB]], '12M');
  await snapshotAfter('s4', [[0, 512]], '5M');
  const path = newPath(t);
  const update = (to, from) => ['vol', 'download', `rbd:${image}@${to}`, path, '--from', from];
  await assertFails(update('s2', 's1'), /there is no .* to update/);
  await downloadJson(`rbd:${image}@s1`, path);
  await assertFails(update('s3', 's2'), /is not a copy of .*@s2: it differs at byte 10485/);
  await assertFails(update('s4', 's3'), /is not a copy of .*@s3: it has 8388608 bytes/);
  await assertFails(update('s2', 'nope'), /nope/);
  assertHolds(path, await exportImage(`${image}@s1`));

  assert.ok((await downloadJson(...update('s2', 's1').slice(2))).dataBytes <= MIB);
  assertHolds(path, await exportImage(`${image}@s2`));
  const options = { from: 's2', signal: AbortSignal.abort() };
  await assert.rejects(download(await resolveDisk(`rbd:${image}@s3`, { ceph: {} }), path, options), /neither snapshot/);
  await assertFails(update('s4', 's3'), /unfinished. Finish it with --from s2/);
  for (const [to, from] of [
    ['s3', 's2'],
    ['s4', 's3'],
  ]) {
    await blockgate(update(to, from));
    assertHolds(path, await exportImage(`${image}@${to}`));
  }
});

/** Downloads, and calls `meddle` once the copy is under way. */
async function downloadWhile(text, path, meddle) {
  let polls = 0;
  const signal = {
    get aborted() {
      if (existsSync(`${path}.resume`) && ++polls === 5) meddle();
      return false;
    },
  };
  return download(await resolveDisk(text, { ceph: {} }), path, { signal });
}

test('a partial file that is replaced under a download is never published', async (t) => {
  const [source, path] = [await scatteredFile(t), newPath(t)];
  const replace = () => {
    rmSync(`${path}.partial`);
    writeFileSync(`${path}.partial`, 'another');
  };
  await assert.rejects(downloadWhile(source, path, replace), /partial was renamed, removed or replaced/);
  assert.ok(!existsSync(path));
  assertHolds(`${path}.partial`, Buffer.from('another'));
});

test('a resume trusts only the partial file that was begun, and still reads a record without one', async (t) => {
  const [source, path, older] = [await scatteredFile(t), newPath(t), newPath(t)];
  await interrupt(source, path);
  renameSync(await scratchFile(t, 16 * MIB, [[200 * KIB, DATA]]), `${path}.partial`);
  assert.equal((await downloadJson(source, path, '--resume')).resumedAt, 0);
  assertHolds(path, readFileSync(source));

  const syncedBytes = await interrupt(source, older);
  const record = JSON.parse(readFileSync(`${older}.resume`));
  writeFileSync(`${older}.resume`, JSON.stringify({ ...record, partial: undefined }));
  assert.equal((await downloadJson(source, older, '--resume')).resumedAt, syncedBytes);
  assertHolds(older, readFileSync(source));
});
