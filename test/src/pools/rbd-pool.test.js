import assert from 'node:assert/strict';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { listMembers } from '#dist/src/sources/pool-members.js';
import { deleteMember } from '#dist/src/volumes/alter.js';
import { cloneVolume, createVolume } from '#dist/src/volumes/build.js';
import { blockgate, eventually, run } from '../../../scripts/lib/run.js';
import { ceph, privateCluster, rbd, uniqueName } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph } from '../../support/needs.js';
import { defer, digestOf, KIB, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';
import { checkIncrementalBackup } from './backup.js';
import { checkContract } from './contract.js';
import { scratchNamespace } from './rbd-scratch.js';

const CEPH = needsCeph();

test('an RBD pool keeps the contract', CEPH, async (t) => {
  const { pool } = await scratchNamespace(t);
  await checkContract(t, {
    pool,
    options: {},
    isSparse: true,
    hasSnapshots: true,
    tellsChanges: true,
    sharesBlocks: true,
  });
});

test('a full copy and two increments make up the last snapshot of an image', CEPH, async (t) => {
  const { pool, source } = await scratchNamespace(t);
  await checkIncrementalBackup(t, pool, await serve(t, [source]));
  const { ranges } = JSON.parse(await blockgate(['snap', 'diff', `${source}disk@tue`, '--from', 'mon', '--json']));
  assert.deepEqual(ranges[0], { offset: 9 * MIB, length: 300 * KIB });
});

test('a volume cloned from a folder to RBD and back is identical and still sparse', CEPH, async (t) => {
  const { source, prefix } = await scratchNamespace(t);
  const sizeBytes = 96 * MIB + 123;
  const original = await scratchFile(t, sizeBytes, [
    [4096, seededBytes(1, 4096)],
    [50 * MIB, seededBytes(2, MIB)],
    [sizeBytes - 5, seededBytes(3, 5)],
  ]);
  const back = join(scratchFolder(t), 'back.img');
  await blockgate([
    'vol',
    'clone',
    original,
    `${source}moved`,
    '--object-size',
    '1M',
    '--stripe-unit',
    '64k',
    '--stripe-count',
    '2',
  ]);
  const made = JSON.parse(await rbd(['info', '--format=json', `${prefix}moved`]));
  assert.deepEqual([made.size, made.object_size, made.stripe_unit, made.stripe_count], [sizeBytes, MIB, 64 * KIB, 2]);
  const [usage] = JSON.parse(await rbd(['du', '--format=json', `${prefix}moved`])).images;
  assert.ok(usage.used_size <= 4 * MIB, JSON.stringify(usage));
  await blockgate(['vol', 'clone', `${source}moved`, back]);
  assert.equal(await digestOf(back), await digestOf(original));
  assert.ok(statSync(back).blocks * 512 < 1.25 * MIB);
});

test('a bad layout is explained, and a thick image is all there', CEPH, async (t) => {
  const { pool } = await scratchNamespace(t);
  await assert.rejects(createVolume(pool, 'a', MIB, { objectBytes: 3 * MIB }), /power of two/);
  await assert.rejects(createVolume(pool, 'a', MIB, { stripeCount: 2 }), /both --stripe-unit and --stripe-count/);
  await assert.rejects(createVolume(pool, 'a', MIB, { stripeUnitBytes: 8 * MIB, stripeCount: 2 }), /stripe unit/);
  await assert.rejects(createVolume(pool, 'a', MIB, { thinPool: 'x' }), /--thin-pool means nothing/);
  assert.deepEqual(await pool.members(), []);
  await createVolume(pool, 'a', 8 * MIB, { thick: true });
  assert.equal((await pool.info({ volume: 'a' })).allocatedBytes, 8 * MIB);
});

test('the clone of an image holds it back, and a protected snapshot stays protected', CEPH, async (t) => {
  const { pool, source, prefix } = await scratchNamespace(t);
  await createVolume(pool, 'base', MIB, {});
  await cloneVolume({ kind: 'volume', pool: pool.ref, volume: 'base' }, pool, 'child', {});
  assert.equal((await pool.info({ volume: 'child' })).parent, `${source}base`);
  await assert.rejects(deleteMember(pool, { volume: 'base' }), new RegExp(`its clone ${source}child`));
  await rbd(['snap', 'create', `${prefix}base@kept`]);
  await rbd(['snap', 'protect', `${prefix}base@kept`]);
  assert.deepEqual(await listMembers(pool.ref), ['base', 'base@kept', 'child']);
  await assert.rejects(deleteMember(pool, { volume: 'base', snapshot: 'kept' }), /rbd snap unprotect/);
  await rbd(['snap', 'unprotect', `${prefix}base@kept`]);
});

test('an image that cannot be opened does not hide the rest', CEPH, async (t) => {
  const { pool, source } = await scratchNamespace(t);
  for (const volume of ['broken', 'good']) await createVolume(pool, volume, MIB, {});
  const { objectPrefix } = (await pool.info({ volume: 'broken' })).details;
  await run('rados', ['-p', 'rbd', '-N', pool.ref.namespace, 'rm', objectPrefix.replace('rbd_data', 'rbd_header')]);
  assert.deepEqual(
    (await pool.volumes()).map(({ name, problem }) => [name, problem !== undefined]),
    [
      ['broken', true],
      ['good', false],
    ],
  );
  assert.deepEqual(await listMembers(pool.ref), ['broken', 'good']);
  const gateway = await serve(t, [source]);
  await assert.rejects(NbdClient.open(t, gateway.socket, { name: 'broken' }));
  assert.equal((await NbdClient.open(t, gateway.socket, { name: 'good' })).sizeBytes, MIB);
});

test("space and health are the cluster's own", CEPH, async (t) => {
  const cluster = await privateCluster(t, { withManager: true });
  const pool = openPool({ backend: 'rbd', pool: 'rbd', namespace: '', ceph: { conf: cluster.env.CEPH_CONF } });
  const space = await eventually('figures from the manager', async () => {
    const figures = await pool.space();
    return figures.availableBytes > 0 && figures;
  });
  const { stats } = JSON.parse(await ceph(['df', '--format=json'], cluster));
  assert.equal(space.capacityBytes, stats.total_bytes);
  assert.ok(space.availableBytes < space.capacityBytes);
  assert.notEqual((await pool.health()).status, 'error');
  await cluster.stopOsd();
  await eventually('the stopped OSD to show', async () => (await pool.health()).reasons.includes('Ceph: no OSD is up'));
});

test('an image keeps its data in the pool that it is given, and so do its clones and copies', CEPH, async (t) => {
  const dataPool = uniqueName('data');
  await ceph(['osd', 'pool', 'create', dataPool, 1]);
  defer(t, () => ceph(['osd', 'pool', 'rm', dataPool, dataPool, '--yes-i-really-really-mean-it']));
  const { pool, source, prefix } = await scratchNamespace(t);
  await blockgate(['vol', 'create', `${source}a`, '1M', '--data-pool', dataPool]);
  const origin = { kind: 'volume', pool: pool.ref, volume: 'a' };
  for (const [name, options] of Object.entries({ clone: {}, copy: { copy: true }, home: { dataPool: 'rbd' } }))
    await cloneVolume(origin, pool, name, options);
  const describe = async (name) => {
    const info = JSON.parse(await rbd(['info', '--format=json', prefix + name]));
    assert.equal((await pool.info({ volume: name })).details.dataPool, info.data_pool);
    return [info.data_pool, 'parent' in info];
  };
  assert.deepEqual(await Promise.all(['a', 'clone', 'copy', 'home'].map(describe)), [
    [dataPool, false],
    [dataPool, true],
    [dataPool, false],
    [undefined, true],
  ]);
  await assert.rejects(createVolume(pool, 'b', MIB, { dataPool: 'none' }), /cannot open the Ceph pool none/);
  await assert.rejects(cloneVolume(origin, pool, 'b', { dataPool: '' }), /has no name/);
});
