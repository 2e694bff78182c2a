import assert from 'node:assert/strict';
import { existsSync, readdirSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { resolveDisk } from '#dist/src/sources/resolve.js';
import { uploadToVolume } from '#dist/src/volumes/alter.js';
import { cloneVolume } from '#dist/src/volumes/build.js';
import { withCopySource } from '#dist/src/volumes/copy-source.js';
import { attemptBlockgate, run } from '../../../scripts/lib/run.js';
import { needsRoot } from '../../support/needs.js';
import { defer, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

async function fileSource(t) {
  const path = await scratchFile(t, 8 * MIB, [[0, seededBytes(1, 8 * MIB)]]);
  return { path, source: await resolveDisk(path, { ceph: {} }) };
}

/** Work during which `disturb` happens, once. */
function disturbedBy(disturb) {
  let pending = disturb;
  const onProgress = () => {
    pending?.();
    pending = undefined;
  };
  return { onProgress };
}

function replace(path) {
  renameSync(path, join(dirname(path), 'moved'));
  writeFileSync(path, 'another');
}

test('a clone of a file that is emptied meanwhile fails, and leaves nothing', async (t) => {
  const [{ path, source }, folder] = [await fileSource(t), scratchFolder(t)];
  const work = disturbedBy(() => {
    truncateSync(path, 0);
    truncateSync(path, 8 * MIB);
  });
  const cloning = cloneVolume(source, openPool({ backend: 'dir', path: folder }), 'copy', { copy: true }, work);
  await assert.rejects(cloning, /was written to while it was being copied|i\/o error/);
  assert.deepEqual(readdirSync(folder), []);
});

test('a write that changes no size is noticed too, and a rename is none', async (t) => {
  const { path, source } = await fileSource(t);
  await withCopySource(source, async ({ confirmUnchanged }) => {
    renameSync(path, `${path}.moved`);
    await confirmUnchanged();
    await run('dd', ['if=/dev/zero', `of=${path}.moved`, 'count=1', 'conv=notrunc']);
    await assert.rejects(confirmUnchanged(), /the copy is torn/);
  });
});

test("a clone does not publish a file that has taken its draft's name", async (t) => {
  const [{ source }, folder] = [await fileSource(t), scratchFolder(t)];
  const work = disturbedBy(() => replace(join(folder, readdirSync(folder)[0])));
  const cloning = cloneVolume(source, openPool({ backend: 'dir', path: folder }), 'copy', { copy: true }, work);
  await assert.rejects(cloning, /renamed, removed or replaced/);
  assert.equal(existsSync(join(folder, 'copy')), false);
});

test('an upload does not report success for a name that has come to mean another file', async (t) => {
  const [{ source }, target] = [await fileSource(t), await scratchFile(t, 8 * MIB)];
  const pool = openPool({ backend: 'dir', path: dirname(target) });
  const upload = ({ device }) =>
    uploadToVolume(
      pool,
      'disk.img',
      device,
      disturbedBy(() => replace(target)),
    );
  await assert.rejects(withCopySource(source, upload), /renamed, removed or replaced/);
});

test('an upload to a file that is deleted meanwhile says so', async (t) => {
  const [{ source }, target] = [await fileSource(t), await scratchFile(t, 8 * MIB)];
  const pool = openPool({ backend: 'dir', path: dirname(target) });
  const upload = ({ device }) =>
    uploadToVolume(
      pool,
      'disk.img',
      device,
      disturbedBy(() => rmSync(target)),
    );
  await assert.rejects(withCopySource(source, upload), /disk\.img (was|has been) deleted/);
});

test('a file under a mounted filesystem is not served for writing', needsRoot(), async (t) => {
  const [path, folder] = [await scratchFile(t, 16 * MIB), scratchFolder(t)];
  await run('mkfs.ext4', ['-q', path]);
  await run('mount', ['-o', 'loop', path, folder]);
  defer(t, () => run('umount', [folder]));
  const { stderr } = await attemptBlockgate(['serve', path, '--listen=127.0.0.1:0'], { timeout: 60_000 });
  assert.match(stderr, /it is in use \(loop\d+ is mounted on/);
});

test("a folder's listing leaves out a name that is not UTF-8, and keeps those that are", async (t) => {
  const folder = scratchFolder(t);
  for (const name of [Buffer.from('bad\xff', 'latin1'), Buffer.from('güt')])
    writeFileSync(Buffer.concat([Buffer.from(`${folder}/`), name]), '');
  assert.deepEqual(await openPool({ backend: 'dir', path: folder }).members(), [{ volume: 'güt' }]);
});
