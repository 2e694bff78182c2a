/** Images in states where librbd's word cannot be taken as it is. */
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { CephClient, parseCephJson } from '#dist/gateway/backends/rbd/ceph-client.js';
import { encodeStruct, encodeText } from '#dist/gateway/backends/rbd/ceph-encoder.js';
import { habitsOf, refuseWriteLog } from '#dist/gateway/backends/rbd/librbd-caches.js';
import { attempt, attemptBlockgate, blockgate, run } from '../../../scripts/lib/run.js';
import { ceph, cloneImage, createImage, exportImage, rbd, uniqueName } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph } from '../../support/needs.js';
import { page, textAt, textOf } from '../../support/pages.js';
import { imageSaying, lockOwner, readOnlyLogin } from '../../support/rbd-fixtures.js';
import { defer, MIB, scratchFile, scratchFolder } from '../../support/scratch.js';

const configure = async (image, settings) => {
  for (const [name, value] of Object.entries(settings)) await rbd(['image-meta', 'set', image, `conf_${name}`, value]);
};
const fill = (image, byte, offset) =>
  run('qemu-io', ['-f', 'raw', '-c', `write -P ${byte} ${offset} 4k`, `rbd:${image}`]);
const download = (source) => blockgate(['vol', 'download', source, '-'], { encoding: 'buffer' });

async function refusal(args) {
  const { status, stderr } = await attemptBlockgate(args, { timeout: 120_000 });
  assert.equal(status, 1, stderr);
  return stderr;
}

test('numbers that Ceph prints and JSON lacks become null, and texts stay', () => {
  const parsed = parseCephJson('{"score":inf,"low":-inf,"odd":-nan,"name":"inf \\" nan","info":1}');
  assert.deepEqual(parsed, { score: null, low: null, odd: null, name: 'inf " nan', info: 1 });
});

test("librbd's cache counts as on in every spelling but those of off", () => {
  const isOn = (value) => habitsOf(new Map([['rbd_cache', value]]), 0).cachesWrites;
  assert.deepEqual(
    ['true', 'True', 'TRUE', '1', '2', '-1', '01'].filter((value) => !isOn(value)),
    [],
  );
  assert.deepEqual(['false', 'False', '0', '00'].filter(isOn), []);
});

test('only a writer is refused for a write log that is set and empty', () => {
  const habits = (mode) =>
    habitsOf(
      new Map([
        ['rbd_plugins', 'parent_cache,pwl_cache'],
        ['rbd_persistent_cache_mode', mode],
      ]),
      0,
    );
  assert.throws(
    () => refuseWriteLog({ label: 'x' }, habits('rwl'), 0, false),
    /flushed writes would stay on this host/,
  );
  assert.doesNotThrow(() => refuseWriteLog({ label: 'x' }, habits('rwl'), 0, true));
  assert.doesNotThrow(() => refuseWriteLog({ label: 'x' }, habits('disabled'), 0, false));
});

describe('special RBD images', { ...needsCeph(), concurrency: 2 }, () => {
  test('during a live migration all counts as changed, and what librbd may misread is refused until the end', async (t) => {
    const [image, copy] = [await createImage(t, '16M'), join(scratchFolder(t), 'copy')];
    await rbd(['snap', 'create', `${image}@a`]);
    await fill(image, 4, '9M');
    const clone = await cloneImage(t, image, 'b');
    const increment = ['vol', 'download', `rbd:${image}@b`, copy, '--from', 'a'];
    await blockgate(['vol', 'download', `rbd:${image}@a`, copy]);
    const gateway = await serve(t, [`rbd:${clone}`]);
    const client = await NbdClient.open(t, gateway.socket);
    await rbd(['migration', 'prepare', image]);
    defer(t, () => attempt('rbd', ['migration', 'abort', image]));
    assert.match(await blockgate(['snap', 'diff', `rbd:${image}@b`, '--from', 'a']), /\b0\s+16777216\b/);
    assert.match(await refusal(increment), /it is in live migration and has snapshots.*rbd migration commit/);
    assert.match(await refusal(['vol', 'download', `rbd:${clone}`, '-']), /its ancestor .* is in live migration/);

    await rbd(['migration', 'execute', image]);
    await rbd(['migration', 'commit', '--force', image]);
    await gateway.waitForLog(/the parent of .* has been migrated/);
    await assert.rejects(client.read(9 * MIB, 4096));
    await blockgate(increment);
    const expected = await exportImage(`${image}@b`);
    assert.equal(expected[9 * MIB], 4);
    assert.ok(readFileSync(copy).equals(expected));
    assert.ok((await download(`rbd:${clone}`)).equals(expected));
  });

  test('a reader without a watch does not show the source through what is discarded after a migration is executed', async (t) => {
    const [image, login] = [await imageSaying(t, 'old'), await readOnlyLogin(t)];
    const openReader = async () =>
      NbdClient.open(t, (await serve(t, [`rbd:${image}`, '--read-only', ...login])).socket);
    await rbd(['migration', 'prepare', image]);
    defer(t, () => attempt('rbd', ['migration', 'commit', image]));
    const early = await openReader();
    assert.equal(await textAt(early), 'old');
    await rbd(['migration', 'execute', image]);
    await run('qemu-io', ['-f', 'raw', '-d', 'unmap', '-c', 'discard 0 4M', `rbd:${image}`]);
    await assert.rejects(textAt(early).then((text) => t.diagnostic(`it read "${text}"`)));
    assert.deepEqual(await (await openReader()).read(0, 4096), Buffer.alloc(4096));
  });

  test('the target of a migration is refused until it is linked to its source, however full the trash is', async (t) => {
    // A namespace has a trash of its own.
    const namespace = uniqueName('space');
    await rbd(['namespace', 'create', `rbd/${namespace}`]);
    defer(t, () => attempt('rbd', ['namespace', 'remove', `rbd/${namespace}`]));
    const image = await imageSaying(t, 'old', { image: `rbd/${namespace}/moving` });
    const bystander = await imageSaying(t, 'bystander', { image: `rbd/${namespace}/other` });
    await rbd(['snap', 'create', `${image}@a`]);
    await fill(image, 4, '0');
    await rbd(['snap', 'create', `${image}@b`]);
    await rbd(['migration', 'prepare', image, image]);
    const client = await CephClient.share({});
    const pool = await client.openPool('rbd', namespace);
    defer(t, () => pool.close().then(() => client.close()));
    const call = async (object, method, input) => {
      const { result, output } = await pool.callClass(pool.charge, { object, method: `rbd.${method}`, input });
      assert.ok(result >= 0, `${method}: ${result}`);
      return output;
    };
    // As it is for a moment during `rbd migration prepare`.
    const header = `rbd_header.${JSON.parse(await rbd(['info', '--format=json', image])).id}`;
    const link = await call(header, 'migration_get');
    await call(header, 'migration_remove');
    assert.equal((await exportImage(image))[0], 0, 'librbd reads zeroes');
    // These sort ahead of every real id, and fill more than a page of the listing.
    const litter = Array.from({ length: 300 }, (_, number) => encodeText(`0${number}`));
    const entry = encodeStruct(Buffer.of(0), encodeText('litter'), Buffer.alloc(16));
    for (const id of litter) await call('rbd_trash', 'trash_add', Buffer.concat([id, entry]));
    try {
      for (const args of [
        ['vol', 'download', `rbd:${image}`, '-'],
        ['vol', 'map', `rbd:${image}@b`],
        ['snap', 'diff', `rbd:${image}@b`, '--from', 'a'],
        ['snap', 'create', `rbd:${image}@c`],
        ['vol', 'clone', `rbd:${image}@b`, `rbd:${image}-clone`],
        ['serve', `rbd:${image}`, '--socket', join(scratchFolder(t), 'socket')],
      ]) {
        assert.match(await refusal(args), /has not yet linked it to its data/);
      }
      assert.equal(textOf(await download(`rbd:${bystander}`)), 'bystander');
    } finally {
      for (const id of litter) await call('rbd_trash', 'trash_remove', id);
      await call(header, 'migration_set', link);
    }
    await rbd(['migration', 'execute', image]);
    await rbd(['migration', 'commit', image]);
    assert.equal((await download(`rbd:${image}`))[0], 4);
  });

  test('an image that is being imported is mapped as data, and kills nothing', async (t) => {
    const [image, path] = [`rbd/${uniqueName('import')}`, await scratchFile(t, 8 * MIB, [[4 * MIB, page('raw')]])];
    const spec = JSON.stringify({ type: 'raw', stream: { type: 'file', file_path: path } });
    await rbd(['migration', 'prepare', '--import-only', '--source-spec', spec, image]);
    defer(t, () => attempt('rbd', ['migration', 'abort', image]));
    assert.match(await blockgate(['vol', 'info', `rbd:${image}`]), /8 MiB/);
    assert.ok((await download(`rbd:${image}`)).equals(readFileSync(path)));
    const gateway = await serve(t, [`rbd:${image}`]);
    assert.match(await run('nbdinfo', ['--map', gateway.uri()]), /^ *0 +8388608 +0 +data\n$/);
  });

  test('a cache that is turned on as "True" loses no answered write', async (t) => {
    const image = await createImage(t, '8M');
    await configure(image, { rbd_cache: 'True', rbd_cache_policy: 'writeback' });
    const gateway = await serve(t, [`rbd:${image}`]);
    const client = await NbdClient.open(t, gateway.socket);
    await client.flush();
    await client.write(0, page('answered'));
    await gateway.kill('SIGKILL');
    assert.equal(textOf(await exportImage(image)), 'answered');
  });

  test("a reader sees another's writes although the metadata gives librbd a read cache", async (t) => {
    const image = await imageSaying(t, 'old');
    await configure(image, { rbd_cache: '1', rbd_cache_policy: 'writethrough' });
    const client = await NbdClient.open(t, (await serve(t, [`rbd:${image}`, '--read-only'])).socket);
    assert.equal(await textAt(client), 'old');
    await fill(image, 0x41, 0);
    assert.equal(await textAt(client), 'A'.repeat(4096));
  });

  test('a reader takes no lock although the metadata asks for copy on read', async (t) => {
    const clone = await cloneImage(t, await imageSaying(t, 'parent'), 's');
    await configure(clone, { rbd_clone_copy_on_read: 'true' });
    const client = await NbdClient.open(t, (await serve(t, [`rbd:${clone}`, '--read-only'])).socket);
    assert.equal(await textAt(client), 'parent');
    assert.equal(await lockOwner(clone), undefined);
  });

  test('a persistent write log is refused, whether or not librbd has the plugin', async (t) => {
    const image = await createImage(t, '8M');
    const header = `rbd_header.${JSON.parse(await rbd(['info', '--format=json', image])).id}`;
    await configure(image, { rbd_persistent_cache_mode: 'ssd', rbd_plugins: 'pwl_cache' });
    defer(t, () => run('rados', ['--pool=rbd', 'rmomapkey', header, 'metadata_conf_rbd_plugins']));
    assert.match(
      await refusal(['serve', `rbd:${image}`, '--listen=127.0.0.1:0']),
      /persistent write log.*rbd config image/,
    );
  });

  test("an image whose flushed writes may lie in another host's log is not even read", async (t) => {
    const image = await createImage(t, '8M', ['--image-feature=layering,exclusive-lock']);
    const header = `rbd_header.${JSON.parse(await rbd(['info', '--format=json', image])).id}`;
    const layeringLockAndDirtyCache = Buffer.of(0b101, 0b1000, 0, 0, 0, 0, 0, 0);
    await run('rados', ['--pool=rbd', 'setomapval', header, 'features'], { input: layeringLockAndDirtyCache });
    assert.match(await refusal(['vol', 'download', `rbd:${image}`, '-']), /may lack writes that were flushed/);
  });

  test('a mirrored image that is not the primary can be read, and says why it cannot be changed', async (t) => {
    const pool = uniqueName('mirrored');
    await ceph(['osd', 'pool', 'create', pool, '1']);
    defer(t, () => ceph(['osd', 'pool', 'rm', pool, pool, '--yes-i-really-really-mean-it']));
    await rbd(['mirror', 'pool', 'enable', pool, 'image']);
    for (const [mode, features] of Object.entries({
      snapshot: 'exclusive-lock',
      journal: 'exclusive-lock,journaling',
    })) {
      const image = `${pool}/${mode}`;
      await rbd(['import', '--no-progress', '--image-feature', features, '-', image], { input: page(mode) });
      await rbd(['mirror', 'image', 'enable', image, mode]);
      await rbd(['mirror', 'image', 'demote', image]);
      for (const args of [
        ['serve', `rbd:${image}`, '--listen=127.0.0.1:0'],
        ['snap', 'create', `rbd:${image}@s`],
      ]) {
        assert.match(await refusal(args), /not the primary.*rbd mirror image promote/);
      }
      assert.equal(textOf(await download(`rbd:${image}`)), mode);
    }
  });

  test("a group's snapshot is named as the cause, with a way to read it", async (t) => {
    const [image, group] = [await imageSaying(t, 'grouped'), `rbd/${uniqueName('group')}`];
    await rbd(['group', 'create', group]);
    defer(t, () => rbd(['group', 'rm', group]));
    await rbd(['group', 'image', 'add', group, image]);
    await rbd(['group', 'snap', 'create', `${group}@nightly`]);
    const [, source] = /part of the group snapshot \S+@nightly\. Read it as (\S+),/.exec(
      await refusal(['vol', 'info', `rbd:${image}@nightly`]),
    );
    assert.equal(textOf(await download(source)), 'grouped');
    assert.match(
      await refusal(['vol', 'delete', `rbd:${image}`, '--yes']),
      /group snapshot \S+@nightly.*rbd group snap rm/,
    );
  });
});
