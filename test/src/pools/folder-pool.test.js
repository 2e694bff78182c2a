import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { deleteMember } from '#dist/src/volumes/alter.js';
import { cloneVolume, createVolume } from '#dist/src/volumes/build.js';
import { BLOCKGATE, eventually, run } from '../../../scripts/lib/run.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsPrograms, needsRoot } from '../../support/needs.js';
import { defer, GIB, loopDevice, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';
import { checkContract } from './contract.js';
import { assertSameBytes } from './volume-io.js';

const poolIn = (path) => openPool({ backend: 'dir', path });

async function mounted(t, ...mountArgs) {
  const folder = scratchFolder(t);
  await run('mount', [...mountArgs, folder]);
  defer(t, () => run('umount', [folder]));
  return folder;
}

test('a folder keeps the contract', (t) =>
  checkContract(t, { pool: poolIn(scratchFolder(t)), options: {}, isSparse: true }));

test(
  'a served folder exports its plain files as they come and go, and nothing else',
  needsPrograms('nbdinfo'),
  async (t) => {
    const folder = scratchFolder(t);
    const outside = await scratchFile(t, MIB);
    writeFileSync(join(folder, 'me@home.img'), seededBytes('at', 4096));
    writeFileSync(join(folder, '.hidden'), 'secret');
    symlinkSync(outside, join(folder, 'link'));
    mkdirSync(join(folder, 'below'));
    writeFileSync(join(folder, 'below/deep'), 'deep');
    const gateway = await serve(t, [`${folder}/`, '--detect-zeroes']);
    await createVolume(poolIn(folder), 'new', 4 * MIB, { thick: true });
    const { exports } = JSON.parse(await run('nbdinfo', ['--list', '--json', gateway.uri()]));
    assert.deepEqual(
      exports.map((each) => each['export-name']),
      ['me@home.img', 'new'],
    );
    for (const name of ['link', '.hidden', 'below', 'below/deep', outside, `..${outside}`, 'below/../new']) {
      await assert.rejects(NbdClient.open(t, gateway.socket, { name }), (error) => error.type !== undefined, name);
    }

    const client = await NbdClient.open(t, gateway.socket, { name: 'new' });
    assert.ok(statSync(join(folder, 'new')).blocks * 512 >= 4 * MIB);
    await client.write(0, Buffer.alloc(4 * MIB));
    await client.flush();
    assert.equal(statSync(join(folder, 'new')).blocks, 0);
    await assert.rejects(deleteMember(poolIn(folder), { volume: 'new' }), new RegExp(`process ${gateway.child.pid}`));
    await client.disconnect();
    await eventually(
      'the idle volume to close',
      async () => (await poolIn(folder).users({ volume: 'new' })).length === 0,
    );
    await deleteMember(poolIn(folder), { volume: 'new' });
    await assert.rejects(NbdClient.open(t, gateway.socket, { name: 'new' }));
  },
);

test('a clone that is stopped leaves nothing, and one that is killed is cleared away', needsRoot(), async (t) => {
  // A block device has no holes to skip, so copying this one takes far longer than the test.
  const endless = await loopDevice(t, await scratchFile(t, 1024 * GIB));
  const folder = scratchFolder(t);
  const cloneUntil = async (signal) => {
    const child = spawn(process.execPath, [BLOCKGATE, 'vol', 'clone', endless, join(folder, 'copy')], {
      stdio: 'ignore',
    });
    const closed = once(child, 'close');
    await eventually('the draft', () => readdirSync(folder).length > 0).finally(() => child.kill(signal));
    return (await closed)[0];
  };
  assert.equal(await cloneUntil('SIGINT'), 1);
  assert.deepEqual(readdirSync(folder), []);
  await cloneUntil('SIGKILL');
  assert.match(readdirSync(folder).join(), /^blockgate-tmp-[^,]+$/);
  await createVolume(poolIn(folder), 'next', MIB, {});
  assert.deepEqual(readdirSync(folder), ['next']);
});

test("a name that is taken during a clone stays the other file's", async (t) => {
  const folder = scratchFolder(t);
  writeFileSync(join(folder, 'origin'), seededBytes('origin', MIB));
  const pool = poolIn(folder);
  const work = { onProgress: () => writeFileSync(join(folder, 'copy'), 'mine') };
  await assert.rejects(
    cloneVolume({ kind: 'volume', pool: pool.ref, volume: 'origin' }, pool, 'copy', { copy: true }, work),
    /exists already/,
  );
  assert.equal(readFileSync(join(folder, 'copy'), 'utf8'), 'mine');
  assert.deepEqual(readdirSync(folder), ['copy', 'origin']);
});

test('a folder that fills up says so, and keeps no half of a clone', needsRoot(), async (t) => {
  const pool = poolIn(await mounted(t, '-t', 'tmpfs', '-o', 'size=16M', 'none'));
  assert.deepEqual(await pool.space(), { capacityBytes: 16 * MIB, allocatedBytes: 0, availableBytes: 16 * MIB });
  assert.deepEqual(await pool.health(), { status: 'ok', reasons: [] });
  writeFileSync(join(pool.ref.path, 'a'), seededBytes('a', 15 * MIB));
  assert.equal((await pool.health()).status, 'warn');
  await assert.rejects(cloneVolume({ kind: 'volume', pool: pool.ref, volume: 'a' }, pool, 'b', {}), /ENOSPC/);
  assert.deepEqual(readdirSync(pool.ref.path), ['a']);
  await createVolume(pool, 'c', MIB, { thick: true });
  assert.match((await pool.health()).reasons[0], /is full/);
  assert.equal((await poolIn(join(pool.ref.path, 'missing')).health()).status, 'error');
});

test('on XFS a clone shares its blocks, and a file behind a loop device is in use', needsRoot(), async (t) => {
  const disk = await scratchFile(t, 320 * MIB);
  await run('mkfs.xfs', ['-q', disk]);
  const pool = poolIn(await mounted(t, '-o', 'loop', disk));
  writeFileSync(join(pool.ref.path, 'a'), seededBytes('a', MIB));
  assert.deepEqual(await cloneVolume({ kind: 'volume', pool: pool.ref, volume: 'a' }, pool, 'b', {}), {});
  assertSameBytes(readFileSync(join(pool.ref.path, 'b')), seededBytes('a', MIB));
  const path = await scratchFile(t, MIB);
  const loop = await loopDevice(t, path);
  await assert.rejects(deleteMember(poolIn(join(path, '..')), { volume: 'disk.img' }), new RegExp(`it backs ${loop}`));
});
