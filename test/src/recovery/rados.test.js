import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { openDevice } from '#dist/gateway/backends/open-device.js';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { ObjectView } from '#dist/src/recovery/object-view.js';
import { withDevice } from '#dist/src/sources/prepare-disk.js';
import { resolveDisk } from '#dist/src/sources/resolve.js';
import { attemptBlockgate, blockgate, run } from '../../../scripts/lib/run.js';
import { ceph, exportImage, rbd, uniqueName } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { needsCeph } from '../../support/needs.js';
import {
  ALL_PROVEN,
  assertDownloads,
  assertFails,
  changeImage,
  imageInfo,
  objectName,
  readDamageMap,
} from '../../support/recovery.js';
import { defer, GIB, KIB, MIB, scratchFolder } from '../../support/scratch.js';

const STRIPED = ['--object-size=256K', '--stripe-unit=16K', '--stripe-count=3'];
const UNSTRIPED = ['--object-size=512K', '--stripe-unit=512K', '--stripe-count=1'];
const json = async (...args) => JSON.parse(await blockgate([...args, '--json']));

async function createPool(t) {
  const pool = uniqueName('recovery');
  await ceph(['osd', 'pool', 'create', pool, 4]);
  defer(t, () => ceph(['osd', 'pool', 'rm', pool, pool, '--yes-i-really-really-mean-it']));
  return pool;
}

test('images rebuilt from a cluster', needsCeph(), async (suite) => {
  const [pool, dataPool] = await Promise.all([createPool(suite), createPool(suite)]);
  const rados = (...args) => run('rados', ['-p', pool, ...args]);
  const describe = async (image) => {
    const { id, prefix } = await imageInfo(image);
    return { image, id, prefix, source: `rados:${image.replace(/[^/]*$/, prefix)}` };
  };
  const create = async (name, size, args, steps, options) => {
    await rbd(['create', '--size', size, ...args, `${pool}/${name}`], options);
    await changeImage(suite, `${pool}/${name}`, steps);
    return describe(`${pool}/${name}`);
  };
  const clone = async (parent, image, args, steps) => {
    await rbd(['snap', 'create', `${parent.image}@base`]);
    await rbd(['clone', '--rbd-default-clone-format=2', ...args, `${parent.image}@base`, image]);
    await changeImage(suite, image, steps);
    return describe(image);
  };
  const assertEqualsExport = async ({ image, source }, snapshot = '') =>
    assert.match(await assertDownloads(source + snapshot, await exportImage(image + snapshot)), ALL_PROVEN);

  await suite.test('format 1, and its snapshot', async (t) => {
    const old = await create(
      'old',
      '9M',
      ['--image-format=1'],
      [
        [100, MIB],
        [8 * MIB, 5000],
      ],
      { env: { RBD_FORCE_ALLOW_V1: '1' } },
    );
    await rbd(['snap', 'create', `${old.image}@s`]);
    await changeImage(t, old.image, [[0, 5 * MIB]]);
    await assertEqualsExport(old);
    await assertEqualsExport(old, '@s');
    const { object, objectOffset } = await json('locate', `rbd:${old.image}`, '--sector', 8193);
    assert.deepEqual([object, objectOffset], [`${old.prefix}.000000000001`, 512]);
  });

  await suite.test('striped, and located where `rados get` finds the byte', async (t) => {
    const striped = await create('striped', '5M', STRIPED, [
      [1000, 2 * MIB],
      [5 * MIB - 100, 100],
    ]);
    await assertEqualsExport(striped);
    const [whole, cwd] = [await exportImage(striped.image), scratchFolder(t)];
    for (const offset of [17 * KIB, MIB + 50 * KIB + 3, 5 * MIB - 16]) {
      const { object, objectOffset, command } = await json('locate', `rbd:${striped.image}`, '--offset', offset);
      await run('bash', ['-c', command], { cwd });
      assert.deepEqual(
        readFileSync(join(cwd, object)).subarray(objectOffset, objectOffset + 16),
        whole.subarray(offset, offset + 16),
      );
    }
    await assertFails(['locate', striped.source, '--offset', '5M'], /lies beyond/);
    await rados('rm', `rbd_header.${striped.id}`);
    await assertDownloads(striped.source, whole, [...STRIPED, '--size=5M']);
  });

  await suite.test('a data pool, named by either pool, and without its header', async () => {
    const split = await create('split', '8M', [`--data-pool=${dataPool}`], [[MIB, 7 * MIB]]);
    const [whole, inDataPool] = [await exportImage(split.image), `rados:${dataPool}/${split.prefix}`];
    await assertEqualsExport(split);
    await assertDownloads(inDataPool, whole);
    const scanned = await json('recover', 'scan', `rbd:${dataPool}/`);
    assert.deepEqual(
      scanned.map(({ source, state, name }) => [source, state, name]),
      [[split.source, 'intact', 'split']],
    );
    await rados('rm', `rbd_header.${split.id}`);
    await assertDownloads(inDataPool, whole);
  });

  await suite.test('a clone of a clone, across pools and layouts, shrunk and grown', async (t) => {
    await rbd(['namespace', 'create', `${dataPool}/ns`]);
    const root = await create(
      'root',
      '8M',
      ['--object-size=1M'],
      [
        [0, 3 * MIB],
        [5 * MIB, 3 * MIB],
      ],
    );
    const child = await clone(root, `${dataPool}/ns/child`, STRIPED, [[MIB + 7, 300 * KIB]]);
    const grandchild = await clone(child, `${pool}/grandchild`, UNSTRIPED, [[100, 10], 'discard 2M 512k']);
    await changeImage(t, root.image, [[0, 8 * MIB]]);
    await rbd(['snap', 'create', `${grandchild.image}@whole`]);
    await rbd(['resize', '--allow-shrink', '--size', '5500K', grandchild.image]);
    await rbd(['resize', '--size', '10M', grandchild.image]);
    await assertEqualsExport(child);
    await assertEqualsExport(grandchild);
    await assertEqualsExport(grandchild, '@whole');
    const { exists, parent } = await json('locate', grandchild.source, '--offset', '1800K');
    assert.deepEqual([exists, parent.namespace, parent.parent.object], [false, 'ns', objectName(root.prefix, 1)]);

    const whole = await exportImage(grandchild.image);
    await rados('rm', `rbd_header.${root.id}`);
    await assertDownloads(grandchild.source, whole);
    await rados('rm', `rbd_header.${grandchild.id}`);
    await assertDownloads(grandchild.source, whole, [
      '--parent',
      `rbd:${child.image}@base`,
      '--overlap=5500K',
      '--object-size=512K',
    ]);
  });

  await suite.test('snapshots by name and by id, and their objects', async (t) => {
    const vm = await create('vm', '4M', ['--object-size=1M'], [[0, 2 * MIB]]);
    await rbd(['snap', 'create', `${vm.image}@first`]);
    await rbd(['resize', '--size', '6M', vm.image]);
    await changeImage(t, vm.image, [[5, 5], 'discard 1M 1M', [3 * MIB, KIB]]);
    await rbd(['snap', 'create', `${vm.image}@second`]);
    await changeImage(t, vm.image, [[MIB, 5 * MIB]]);
    for (const snapshot of ['', '@first', '@second']) await assertEqualsExport(vm, snapshot);
    const [{ id }] = JSON.parse(await rbd(['snap', 'ls', '--format=json', vm.image]));
    const first = await exportImage(`${vm.image}@first`);
    await assertDownloads(`${vm.source}@${id}`, first);
    await assertFails(
      ['vol', 'download', `${vm.source}@third`, '-'],
      /no snapshot .* It has: "first" \(id \d+\), "second"/,
    );

    const view = await ObjectView.open(await resolveDisk(`rbd:${vm.image}@first`, { ceph: {} }));
    defer(t, () => view.close());
    assert.deepEqual(await view.list(), [objectName(vm.prefix, 0), objectName(vm.prefix, 1)]);
    for (const name of [objectName(vm.prefix, 3), `rbd_header.${vm.id}`])
      assert.equal(await view.sizeOf(name), undefined);
    const object = await openDevice(await view.deviceSpec(objectName(vm.prefix, 1)));
    defer(t, () => object.close());
    assert.ok((await readBytes(object, 0, object.sizeBytes)).equals(first.subarray(MIB, 2 * MIB)));

    await rados('rm', `rbd_header.${vm.id}`);
    await assertDownloads(`${vm.source}@${id}`, first);
    await assertFails(['vol', 'download', `${vm.source}@first`, '-'], /Give its id/);
  });

  await suite.test('a removed header: the guesses are right, and are told', async () => {
    const lost = await create(
      'lost',
      '20M',
      [],
      [
        [0, 4 * MIB],
        [9 * MIB, 100],
      ],
    );
    const whole = await exportImage(lost.image);
    await rados('rm', `rbd_header.${lost.id}`);
    const told = await assertDownloads(lost.source, whole);
    assert.match(told, /no header. Guessed an object size of 4194304 .* a size of 20971520 \(from the object map\)/);
    assert.match(told, /0 B proven, 20 MiB guessed, 0 B lost\n$/);
    const pointer = new RegExp(`has lost its header.*recover scan rbd:${pool}/`);
    assert.match((await attemptBlockgate(['vol', 'list', `rbd:${pool}/`])).stderr, pointer);
    await assertFails(['vol', 'info', `rbd:${lost.image}`], pointer);
    await assertDownloads(`rados:${pool}/lost`, whole);
    await rados('rm', `rbd_object_map.${lost.id}`);
    await assertDownloads(lost.source, whole.subarray(0, 12 * MIB));
    await assertDownloads(lost.source, whole, ['--size=20M']);
    await assertFails(['vol', 'download', lost.source, '-', '--object-size=1M'], /more than the object size/);
    await assertFails(
      ['vol', 'download', `rados:${pool}/rbd_data.nothing`, '-', '--size=1M'],
      /neither a header nor objects/,
    );
  });

  await suite.test('an object that only the object map still has is reported everywhere', async (t) => {
    const place = `${pool}/bitten`;
    await rbd(['namespace', 'create', place]);
    const parent = await create('bitten/parent', '4M', ['--object-size=1M'], [[0, 3 * MIB]]);
    const child = await clone(parent, `${place}/child`, [], [[MIB, 5]]);
    const [whole, path] = [await exportImage(child.image), join(scratchFolder(t), 'copy')];
    for (const number of [1, 2]) await rados('-N', 'bitten', 'rm', objectName(parent.prefix, number));
    const lacking = /the object map lists \d object\(s\), such as \S+000[12],/;
    // The clone has its own copy of one of the two.
    const told = await assertDownloads(child.source, whole.fill(0, 2 * MIB));
    assert.match(told, lacking);
    assert.match(told, /3 MiB proven, 0 B guessed, 1 MiB lost\n$/);
    const { lostBytes, damageMap } = await json('vol', 'download', child.source, path, '--salvage');
    const lines = readDamageMap(damageMap).map(({ offset, length, object }) => [offset, length, object]);
    assert.deepEqual([lostBytes, lines], [MIB, [[2 * MIB, MIB, objectName(parent.prefix, 2)]]]);
    assert.match(
      await blockgate(['vol', 'clone', parent.source, `${path}2`]),
      /\n2 MiB proven, 0 B guessed, 2 MiB lost\n$/,
    );
    const scanned = await json('recover', 'scan', `rbd:${place}/`);
    assert.deepEqual(
      scanned.map(({ state, problems }) => [state, lacking.test(problems[0])]),
      [
        ['damaged', true],
        ['damaged', true],
      ],
    );
    assert.deepEqual(
      (await json('recover', 'scan', `rbd:${place}/`, '--quick')).map(({ state }) => state),
      ['unverified', 'unverified'],
    );
  });

  await suite.test('a map that was never built, and so lists every object, is no evidence', async () => {
    const late = await create('late', '8M', ['--image-feature=layering,exclusive-lock'], [[0, KIB]]);
    await rbd(['snap', 'create', `${late.image}@s`]);
    await rbd(['feature', 'enable', late.image, 'object-map']);
    await assertEqualsExport(late);
    await assertEqualsExport(late, '@s');
  });

  await suite.test('the map of a huge snapshot has objects that the head has lost', async (t) => {
    const huge = await create(
      'huge',
      '1T',
      [],
      [
        [0, KIB],
        [700 * GIB, 4 * MIB],
      ],
    );
    await rbd(['snap', 'create', `${huge.image}@s`]);
    await changeImage(t, huge.image, ['discard 700G 4M']);
    const mapOf = async (text) =>
      withDevice(await resolveDisk(text, { ceph: {} }), { readOnly: true }, (device) =>
        device.dataRanges(0, device.sizeBytes),
      );
    assert.deepEqual(await mapOf(huge.source), [{ offset: 0, length: KIB }]);
    assert.deepEqual(await mapOf(`${huge.source}@s`), [
      { offset: 0, length: KIB },
      { offset: 700 * GIB, length: 4 * MIB },
    ]);
  });

  await suite.test('a snapshot that is deleted while it is open fails, and does not turn into other data', async () => {
    const { image, source } = await create('fleeting', '1M', [], [[0, KIB]]);
    await rbd(['snap', 'create', `${image}@s`]);
    await withDevice(await resolveDisk(`${source}@s`, { ceph: {} }), { readOnly: true }, async (device) => {
      await readBytes(device, 0, KIB);
      await rbd(['snap', 'rm', `${image}@s`]);
      await assert.rejects(readBytes(device, 0, KIB), /EIO/);
      await assert.rejects(device.dataRanges(0, MIB), /has been deleted/);
    });
  });

  await suite.test('it is served without librbd, with a key that can only read', async (t) => {
    const served = await create('served', '3M', [], [[MIB, MIB]]);
    const [id, keyring] = [uniqueName('reader'), join(scratchFolder(t), 'keyring')];
    await ceph([
      'auth',
      'get-or-create',
      `client.${id}`,
      'mon',
      'allow r',
      'osd',
      `allow r pool=${pool}`,
      '-o',
      keyring,
    ]);
    defer(t, () => ceph(['auth', 'rm', `client.${id}`]));
    const gateway = await serve(t, [`disk=${served.source}`, '--id', id, '--keyring', keyring]);
    assert.ok(
      (await run('nbdcopy', [gateway.uri('disk'), '-'], { encoding: 'buffer' })).equals(
        await exportImage(served.image),
      ),
    );
    await run('nbdinfo', ['--is', 'read-only', gateway.uri('disk')]);
    const libraries = readFileSync(`/proc/${gateway.child.pid}/maps`, 'utf8');
    assert.deepEqual([/librados\.so/.test(libraries), /librbd\.so/.test(libraries)], [true, false]);
    await gateway.stop();
  });

  await suite.test('a scan tells intact, trashed and orphaned images apart', async () => {
    const place = `${pool}/scanned`;
    await rbd(['namespace', 'create', place]);
    const images = {};
    for (const state of ['intact', 'trashed', 'orphaned'])
      images[state] = await create(`scanned/${state}`, '1M', [], [[0, MIB]]);
    const trashed = await exportImage(images.trashed.image);
    await rbd(['trash', 'mv', images.trashed.image]);
    await rados('-N', 'scanned', 'rm', `rbd_header.${images.orphaned.id}`);
    const scanned = await json('recover', 'scan', `rbd:${place}/`);
    assert.deepEqual(
      scanned
        .map(({ state, name, source, sizeBytes, objectCount }) => [state, name, source, sizeBytes, objectCount])
        .sort(),
      Object.entries(images)
        .map(([state, { source }]) => [state, state, source, MIB, 1])
        .sort(),
    );
    await assertDownloads(images.trashed.source, trashed);
    await assertFails(['recover', 'scan', `rbd:${uniqueName('none')}/`], /cannot open the Ceph pool/);
  });
});
