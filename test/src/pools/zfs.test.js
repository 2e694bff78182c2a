/** Runs wherever ZFS works, on zpools of its own. With BLOCKGATE_RECORD_ZFS=FILE it renews the recording. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { test } from 'node:test';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { changesSince } from '#dist/src/pools/history.js';
import { usePrepared } from '#dist/src/pools/prepared-disk.js';
import { resizeVolume, rollBackVolume, takeSnapshot } from '#dist/src/volumes/alter.js';
import { createVolume } from '#dist/src/volumes/build.js';
import { attempt, eventually, run } from '../../../scripts/lib/run.js';
import { serve } from '../../support/gateway.js';
import { isRoot, needs } from '../../support/needs.js';
import { defer, loopDevice, MIB, scratchFile, seededBytes } from '../../support/scratch.js';
import { checkIncrementalBackup } from './backup.js';
import { checkContract } from './contract.js';
import { assertSameBytes, contentsOf, fill, imageOf, patched } from './volume-io.js';
import { recordingHost } from './zfs-recording.js';
import { runZfsScenario } from './zfs-scenario.js';

const hasZfs = isRoot && existsSync('/dev/zfs') && (await attempt('zfs', ['version']).catch(() => ({}))).status === 0;
const ZFS = needs('root and a working ZFS', hasZfs, { isRequiredInCi: false });

async function scratchZpool(t) {
  const zpool = `test${randomBytes(4).toString('hex')}`;
  const disk = await loopDevice(t, await scratchFile(t, 256 * MIB));
  await run('zpool', ['create', '-m', 'none', '-o', 'cachefile=none', zpool, disk]);
  defer(t, async () => {
    await attempt('udevadm', ['settle']).catch(() => {});
    await run('zpool', ['destroy', '-f', zpool]);
  });
  return { zpool, pool: openPool({ backend: 'zfs', dataset: zpool }) };
}

for (const thick of [false, true]) {
  test(`${thick ? 'thick' : 'sparse'} zvols keep the contract`, ZFS, async (t) => {
    const { zpool, pool } = await scratchZpool(t);
    const settle = () => run('zpool', ['sync', zpool]);
    await checkContract(t, {
      pool,
      options: { thick },
      settle,
      isSparse: !thick,
      hasSnapshots: true,
      tellsChanges: true,
      sharesBlocks: true,
    });
  });
}

test('real ZFS does what the recording shows', ZFS, async (t) => {
  const { zpool } = await scratchZpool(t);
  const calls = [];
  await runZfsScenario(recordingHost(zpool, calls), zpool);
  const version = (await run('zfs', ['version'])).split('\n')[0];
  const path = process.env.BLOCKGATE_RECORD_ZFS;
  if (path)
    writeFileSync(
      path,
      `{"version":"${version}","calls":[\n${calls.map((call) => JSON.stringify(call)).join(',\n')}\n]}\n`,
    );
});

test('a full copy and two increments make up the last snapshot of a zvol', ZFS, async (t) => {
  const { zpool, pool } = await scratchZpool(t);
  const gateway = await serve(t, [`zfs:${zpool}/`]);
  await checkIncrementalBackup(t, pool, gateway);
  await gateway.stop();
  assert.equal(await run('zfs', ['list', '-Hro', 'name', '-t', 'volume', zpool]), `${zpool}/disk\n`);
});

test('what a killed gateway leaves of a snapshot is cleared by the next user', ZFS, async (t) => {
  const { zpool, pool } = await scratchZpool(t);
  await createVolume(pool, 'a', MIB, {});
  await takeSnapshot(pool, { volume: 'a', snapshot: 's' });
  await (await serve(t, [`zfs:${zpool}/a@s`])).kill('SIGKILL');
  assert.equal((await pool.members()).length, 3);
  await contentsOf(pool, 'a@s');
  assert.equal((await pool.members()).length, 2);
});

test('a zvol that shrank and grew has changed, and a rollback restores its size', ZFS, async (t) => {
  const { zpool, pool } = await scratchZpool(t);
  const pieces = [[0, seededBytes('all', 4 * MIB)]];
  const after = { volume: 'a', snapshot: 'after' };
  await createVolume(pool, 'a', 4 * MIB, {});
  await run('zfs', ['set', 'snapdev=visible', `${zpool}/a`]);
  await fill(pool, 'a', pieces);
  await takeSnapshot(pool, { volume: 'a', snapshot: 'before' });
  await resizeVolume(pool, 'a', { bytes: MIB, shrink: true });
  await resizeVolume(pool, 'a', { bytes: 4 * MIB });
  await takeSnapshot(pool, after);
  const contents = await contentsOf(pool, 'a@after');
  assertSameBytes(patched(imageOf(4 * MIB, pieces), contents, await changesSince(pool, after, 'before')), contents);
  await resizeVolume(pool, 'a', { bytes: 8 * MIB });
  await rollBackVolume(pool, after);
  assertSameBytes(await contentsOf(pool, 'a'), contents);
});

test("a link to another zvol's device is not trusted", ZFS, async (t) => {
  const { zpool, pool } = await scratchZpool(t);
  await createVolume(pool, 'a', MIB, {});
  await createVolume(pool, 'b', 2 * MIB, {});
  const [a, b] = ['a', 'b'].map((volume) => `/dev/zvol/${zpool}/${volume}`);
  await eventually('the links', () => existsSync(a) && existsSync(b));
  await run('udevadm', ['settle']);
  rmSync(a);
  symlinkSync(await realpath(b), a);
  defer(t, () => rmSync(a, { force: true }));
  assert.equal((await contentsOf(pool, 'a')).length, MIB);
});

test('an prepared stays with its zvol or snapshot when the name passes to another', ZFS, async (t) => {
  const { zpool, pool } = await scratchZpool(t);
  const members = [{ volume: 'vms/a' }, { volume: 'vms/a', snapshot: 's' }];
  const make = async (seed) => {
    await run('zfs', ['create', `${zpool}/vms`]);
    await createVolume(pool, 'vms/a', MIB, {});
    await fill(pool, 'vms/a', [[0, seededBytes(seed, MIB)]]);
    await takeSnapshot(pool, members[1]);
  };
  await make('first');
  const preparedDisks = await Promise.all(members.map((member) => pool.prepare(member, { readOnly: true })));
  await run('zfs', ['rename', `${zpool}/vms`, `${zpool}/old`]);
  assert.equal(await pool.identify(members[0]), undefined);
  await make('second');
  for (const [index, prepared] of preparedDisks.entries()) {
    assert.notEqual(await pool.identify(members[index]), prepared.identity);
    assert.equal(await pool.identify({ ...members[index], volume: 'old/a' }), prepared.identity);
    assertSameBytes(await usePrepared(prepared, (device) => readBytes(device, 0, MIB)), seededBytes('first', MIB));
  }
  assert.equal(await run('zfs', ['list', '-Hro', 'name', '-t', 'volume', zpool]), `${zpool}/old/a\n${zpool}/vms/a\n`);
});
