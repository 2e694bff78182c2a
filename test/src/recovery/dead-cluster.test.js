import assert from 'node:assert/strict';
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { attempt, blockgate, eventually, run } from '../../../scripts/lib/run.js';
import { ceph, exportImage, privateCluster, rbd } from '../../support/ceph.js';
import { needsCeph, needsRoot } from '../../support/needs.js';
import {
  ALL_PROVEN,
  assertDownloads,
  assertFails,
  changeImage,
  imageInfo,
  objectName,
  readDamageMap,
} from '../../support/recovery.js';
import { defer, KIB, MIB, scratchFolder } from '../../support/scratch.js';

test('a cluster that fails and then dies', { ...needsCeph(), ...needsRoot() }, async (suite) => {
  const { env, folder, stopOsd } = await privateCluster(suite);
  const options = { env };
  const snapshot = (name) => rbd(['snap', 'create', name], options);
  await rbd(['create', '--size=8M', '--object-size=1M', 'rbd/vm'], options);
  await changeImage(
    suite,
    'rbd/vm',
    [
      [0, 3 * MIB],
      [8 * MIB - 5, 5],
    ],
    options,
  );
  await snapshot('rbd/vm@first');
  await changeImage(suite, 'rbd/vm', [[5, 5], 'discard 1M 1M', [5 * MIB, KIB], [6 * MIB, KIB]], options);
  await snapshot('rbd/vm@second');
  await changeImage(
    suite,
    'rbd/vm',
    [
      [5 * MIB, 2 * KIB],
      [7 * MIB, 5],
    ],
    options,
  );
  await rbd(
    ['clone', '--rbd-default-clone-format=2', '--stripe-unit=64K', '--stripe-count=2', 'rbd/vm@first', 'rbd/clone'],
    options,
  );
  await changeImage(suite, 'rbd/clone', [[MIB, 100 * KIB]], options);
  const exported = {};
  for (const name of ['vm', 'vm@first', 'vm@second', 'clone'])
    exported[name] = await exportImage(`rbd/${name}`, options);
  const { prefix } = await imageInfo('rbd/vm', options);

  await suite.test('objects that time out are errors, and damage when salvaging', async (t) => {
    // No OSD matches this rule, so the data pool's objects cannot be reached.
    await ceph(['osd', 'crush', 'add-bucket', 'nowhere', 'root'], options);
    await ceph(['osd', 'crush', 'rule', 'create-replicated', 'nowhere', 'nowhere', 'osd'], options);
    await ceph(['osd', 'pool', 'create', 'data', 1], options);
    await rbd(['clone', '--rbd-default-clone-format=2', '--data-pool=data', 'rbd/vm@first', 'rbd/cut-off'], options);
    await ceph(['osd', 'pool', 'set', 'data', 'crush_rule', 'nowhere'], options);
    const impatient = { env: { ...env, CEPH_ARGS: '--rados_osd_op_timeout=5' } };
    const map = join(scratchFolder(t), 'map');
    const [stderr] = await Promise.all([
      assertFails(['vol', 'download', 'rados:rbd/cut-off', '-'], /timed out/, impatient),
      assertDownloads('rados:rbd/cut-off', Buffer.alloc(8 * MIB), ['--damage-map', map], impatient),
    ]);
    assert.match(stderr, /timed out.*--salvage/);
    assert.equal(
      readDamageMap(map).reduce((sum, { length }) => sum + length, 0),
      8 * MIB,
    );
  });

  await stopOsd();
  const tool = (...args) => ['--no-mon-config', '--data-path', join(folder, 'osd'), ...args];
  const withoutCluster = { env: { CEPH_CONF: '/nonexistent' } };
  const assertAllRebuild = async (place, told) => {
    for (const [name, expected] of Object.entries(exported)) {
      assert.match(await assertDownloads(`objects:${place}/${name}`, expected, [], withoutCluster), told);
    }
  };

  await suite.test('from files that get-bytes wrote', async (t) => {
    const files = scratchFolder(t);
    for (const line of (await run('ceph-objectstore-tool', tool('--op', 'list'), options)).trim().split('\n')) {
      const [, { oid, snapid }] = JSON.parse(line);
      if (!oid.startsWith(prefix) || snapid !== -2) continue;
      await run('ceph-objectstore-tool', tool(line, 'get-bytes', join(files, oid)), options);
    }
    await assertDownloads(`objects:${files}/${prefix}`, exported.vm, [], withoutCluster);
  });

  await suite.test("from the OSD's mount, and from a copy of it", async (t) => {
    const [mount, copy] = [scratchFolder(t), scratchFolder(t)];
    const mounted = attempt('ceph-objectstore-tool', tool('--op', 'fuse', '--mountpoint', mount), options);
    defer(t, () => attempt('umount', ['--lazy', mount]).then(() => mounted));
    await eventually('the OSD to be mounted', () => readdirSync(mount).length > 0);
    await assertAllRebuild(mount, ALL_PROVEN);
    const scanned = JSON.parse(await blockgate(['recover', 'scan', mount, '--json']));
    assert.deepEqual(scanned.map(({ name, state }) => `${name} ${state}`).sort(), [
      'clone intact',
      'cut-off intact',
      'vm intact',
    ]);

    const objects = await run('find', [mount, '-path', '*/all/*rbd_*', '-prune', '-print']);
    await run(
      'cp',
      ['-r', ...objects.trim().split('\n'), copy].filter((path) => !path.includes('#2:')),
    );
    await assertAllRebuild(copy, /without their placement groups.*\n.* 0 B proven, 8 MiB guessed, 0 B lost\n$/);
    const cloneOfFirst = readdirSync(copy).find(
      (name) => name.includes(objectName(prefix, 0)) && !name.endsWith('head#'),
    );
    rmSync(join(copy, cloneOfFirst), { recursive: true });
    const stderr = await assertFails(['vol', 'download', `objects:${copy}/vm@first`, '-'], /i\/o error/);
    assert.match(stderr, /the copy of .* for snapshot \d+ is not in/);
    rmSync(
      join(
        copy,
        readdirSync(copy).find((name) => name.includes(objectName(prefix, 2))),
      ),
      { recursive: true },
    );
    const withHole = Buffer.from(exported.vm).fill(0, 2 * MIB, 3 * MIB);
    assert.match(
      await assertDownloads(`objects:${copy}/vm`, withHole),
      /object map lists 1 object\(s\), such as .*0002/,
    );
  });
});
