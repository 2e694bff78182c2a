/** Runs in the guest, whose kernel has the device mapper. Each test has a volume group, which goes with the guest. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { readBytes, writeBytes } from '#dist/gateway/io/device-io.js';
import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { changesSince } from '#dist/src/pools/history.js';
import { usePrepared } from '#dist/src/pools/prepared-disk.js';
import { listMembers } from '#dist/src/sources/pool-members.js';
import { deleteMember, resizeVolume, rollBackVolume, takeSnapshot } from '#dist/src/volumes/alter.js';
import { createVolume } from '#dist/src/volumes/build.js';
import { eventually, run } from '../../../scripts/lib/run.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { defer, KIB, loopDevice, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';
import { checkIncrementalBackup } from './backup.js';
import { checkContract } from './contract.js';
import { assertSameBytes, contentsOf, fill, imageOf, reading, trim, writing, zero } from './volume-io.js';

const CHUNK = 64 * KIB;

// Emulated, LVM spends most of its time on what these tests do not need.
process.env.LVM_SYSTEM_DIR = '/run/lvm-for-tests';
mkdirSync(process.env.LVM_SYSTEM_DIR, { recursive: true });
writeFileSync(
  join(process.env.LVM_SYSTEM_DIR, 'lvm.conf'),
  `devices { global_filter = ["a|^/dev/loop|", "r|.*|"] obtain_device_list_from_udev = 0 hints = "none" md_component_detection = 0 multipath_component_detection = 0 }
   global { use_aio = 0 event_activation = 0 thin_check_executable = "" notify_dbus = 0 }
   backup { backup = 0 archive = 0 }
   activation { monitoring = 0 reserved_memory = 0 mlock_filter = ["/", "["] }`,
);

/** A volume group on disks that start with `oldBytes` of an earlier owner's data. */
async function scratchGroup(t, { thinPool, disks = 1, oldBytes = 0 } = {}) {
  const group = `vg-${randomBytes(4).toString('hex')}`;
  const devices = [];
  while (devices.length < disks)
    devices.push(await loopDevice(t, await scratchFile(t, 128 * MIB, [[0, Buffer.alloc(oldBytes, 'old')]])));
  await run('vgcreate', [group, ...devices]);
  if (thinPool) await run('lvcreate', ['--thin', ...thinPool, `${group}/pool`]);
  const field = async (lv, name) => (await run('lvs', ['--noheadings', '-o', name, `${group}/${lv}`])).trim();
  return { group, field, pool: openPool({ backend: 'lvm', group }) };
}

const mapOf = (device) => device.dataRanges(0, device.sizeBytes);

// The guest has two processors.
describe('LVM', { concurrency: 2 }, () => {
  test('thin LVM keeps the contract', { concurrency: 1 }, async (t) => {
    const { pool } = await scratchGroup(t, { thinPool: ['-L64M'] });
    await checkContract(t, {
      pool,
      options: {},
      isSparse: true,
      hasSnapshots: true,
      tellsChanges: true,
      sharesBlocks: true,
    });
  });

  test('thick LVM keeps the contract', { concurrency: 1 }, async (t) => {
    const { pool } = await scratchGroup(t, { oldBytes: 20 * MIB });
    await checkContract(t, { pool, options: {}, isSparse: false, hasSnapshots: true });
  });

  test('a served volume group', { concurrency: 1 }, async (t) => {
    const { pool, group, field } = await scratchGroup(t, { thinPool: ['-L32M', '--errorwhenfull=y'] });
    const gateway = await serve(t, [`lvm:${group}/`]);
    await run('lvcreate', ['--thin', '-V48M', '--name=fs', `${group}/pool`]);

    await t.test("gives a thin LV's space back when it is trimmed through nbd-client", async (t) => {
      const folder = scratchFolder(t);
      await run('nbd-client', ['-unix', gateway.socket, '/dev/nbd0', '-name', 'fs']);
      defer(t, () => run('nbd-client', ['-d', '/dev/nbd0']));
      await run('mkfs.ext4', ['-q', '-O', '^has_journal', '/dev/nbd0']);
      await run('mount', ['/dev/nbd0', folder]);
      defer(t, () => run('umount', [folder]));
      writeFileSync(join(folder, 'file'), seededBytes('file', 8 * MIB), { flush: true });
      await run('rm', [join(folder, 'file')]);
      await run('sync', ['-f', folder]);
      const usedBytes = async () => (await pool.space()).thinPools[0].allocatedBytes;
      const before = await usedBytes();
      await run('fstrim', [folder]);
      await eventually("the pool's usage to fall", async () => (await usedBytes()) < before - 7 * MIB);
    });

    await t.test('makes up the last snapshot from a full copy and two increments', (t) =>
      checkIncrementalBackup(t, pool, gateway),
    );

    await t.test('names a full thin pool', async (t) => {
      const client = await NbdClient.open(t, gateway.socket, { name: 'fs' });
      await assert.rejects(client.write(16 * MIB, Buffer.alloc(24 * MIB, 1)).then(() => client.flush()));
      await gateway.waitForLog(new RegExp(`the thin pool ${group}/pool is full`));
      assert.equal((await pool.health()).status, 'error');
    });

    await t.test('puts its snapshots back to sleep', async () => {
      await gateway.kill('SIGTERM');
      assert.equal(await field('tue', 'lv_attr'), 'Vri---tz-k');
    });
  });

  test('thin volumes', { concurrency: 1 }, async (t) => {
    const { pool, group, field } = await scratchGroup(t, { thinPool: ['-L8M'], oldBytes: 24 * MIB });
    await run('lvcreate', ['--thin', '-V8M', '--name=a', `${group}/pool`]);
    const path = `/dev/${group}/a`;
    const writeBehindItsBack = (chunk) =>
      run('dd', ['if=/dev/urandom', `of=${path}`, 'bs=64k', 'count=1', `seek=${chunk}`]);

    await t.test('have block status that follows writes and discards, until somebody else writes', async () => {
      await writeBehindItsBack(1);
      await run('udevadm', ['settle']);
      await writing(pool, 'a', async (device) => {
        assert.deepEqual(await mapOf(device), [{ offset: CHUNK, length: CHUNK }]);
        await writeBytes(device, 4 * CHUNK - 1, seededBytes('across', 2));
        await trim(device, 0, 3.5 * CHUNK);
        assert.deepEqual(await mapOf(device), [{ offset: 3 * CHUNK, length: 2 * CHUNK }]);
        await writeBehindItsBack(9);
        assert.deepEqual(await mapOf(device), [{ offset: 0, length: 8 * MIB }]);
      });
      await reading(pool, 'a', async (device) => {
        assert.equal((await mapOf(device)).length, 2);
        await writeBehindItsBack(20);
        assert.deepEqual(await mapOf(device), [{ offset: 0, length: 8 * MIB }]);
      });
    });

    await t.test('stay active until the last of their users is done', async () => {
      await run('lvcreate', ['--snapshot', '--name=theirs', `${group}/a`]);
      const member = { volume: 'a', snapshot: 'theirs' };
      const [first, second] = await Promise.all([1, 2].map(() => pool.prepare(member, { readOnly: true })));
      await first.release();
      assert.equal(await field('theirs', 'lv_active'), 'active');
      await second.release();
      assert.equal(await field('theirs', 'lv_attr'), 'Vwi---tz-k');
    });

    await t.test('keep their order of snapshots, and their size, through a rollback', async () => {
      await resizeVolume(pool, 'a', { bytes: 12 * MIB });
      await takeSnapshot(pool, { volume: 'a', snapshot: 'pool' });
      await rollBackVolume(pool, { volume: 'a', snapshot: 'theirs' });
      assert.deepEqual(await listMembers(pool.ref), ['a', 'a@pool', 'a@theirs']);
      assert.equal((await pool.info({ volume: 'a' })).sizeBytes, 8 * MIB);
      assert.deepEqual(await changesSince(pool, { volume: 'a', snapshot: 'pool' }, 'theirs'), [
        { offset: 8 * MIB, length: 4 * MIB },
      ]);
    });

    await t.test('are read and put back to sleep by their identity, when their name passes to another', async () => {
      const member = { volume: 'a', snapshot: 'moved' };
      await run('lvcreate', ['--snapshot', '--name=moved', `${group}/a`]);
      const expected = await contentsOf(pool, 'a');
      const prepared = await pool.prepare(member, { readOnly: true });
      await run('lvrename', [group, 'moved', 'away']);
      await writeBehindItsBack(0);
      await run('lvcreate', ['--snapshot', '--name=moved', '-ay', '-K', `${group}/a`]);
      assert.notEqual(await pool.identify(member), prepared.identity);
      assert.equal(await pool.identify({ ...member, snapshot: 'away' }), prepared.identity);
      assert.equal(await pool.identify({ volume: 'away' }), prepared.identity);
      await usePrepared(prepared, async (device) => {
        assertSameBytes(await readBytes(device, 0, device.sizeBytes), expected);
      });
      assert.deepEqual([await field('away', 'lv_active'), await field('moved', 'lv_active')], ['', 'active']);
    });

    await t.test('report all of a snapshot as changed once it is written to', async () => {
      const changes = () => changesSince(pool, { volume: 'a', snapshot: 'moved' }, 'away');
      assert.deepEqual(await changes(), [{ offset: 0, length: CHUNK }]);
      await run('dd', ['if=/dev/urandom', `of=/dev/${group}/moved`, 'bs=64k', 'count=1', 'seek=5']);
      assert.deepEqual(await changes(), [{ offset: 0, length: 8 * MIB }]);
    });

    await t.test('are not taken for zeroes where an external origin shows through', async () => {
      await run('lvcreate', ['-L4M', '-pr', '-an', '-Zn', '--name=gold', group]);
      await run('lvcreate', ['--snapshot', '--thinpool=pool', '--name=layer', `${group}/gold`]);
      await writing(pool, 'layer', async (device) => {
        assert.deepEqual(await mapOf(device), [{ offset: 0, length: 4 * MIB }]);
        assert.match((await readBytes(device, MIB, 8)).toString(), /old/);
        await zero(device, MIB, MIB);
      });
      assertSameBytes((await contentsOf(pool, 'layer')).subarray(MIB, 2 * MIB), imageOf(MIB));
    });
  });

  test('thick volumes', { concurrency: 1 }, async (t) => {
    const { pool, group } = await scratchGroup(t, { disks: 2, oldBytes: 10 * MIB });

    await t.test('grow into zeroes while they are striped and in use', async () => {
      await run('lvcreate', ['-L8M', '--stripes=2', '--name=a', group]);
      await writing(pool, 'a', async (device) => {
        await resizeVolume(pool, 'a', { bytes: 1, delta: true });
        await device.refresh();
        assertSameBytes(await readBytes(device, 8 * MIB, device.sizeBytes - 8 * MIB), imageOf(8 * MIB));
      });
    });

    await t.test('name a snapshot that has overflowed', async () => {
      await takeSnapshot(pool, { volume: 'a', snapshot: 'small' }, { reserveBytes: MIB });
      const overflowAndRead = async (device) => {
        await fill(pool, 'a', [[0, Buffer.alloc(6 * MIB, 1)]]);
        await readBytes(device, 5 * MIB, MIB);
      };
      await assert.rejects(reading(pool, 'a@small', overflowAndRead), /cannot read.*has overflowed/);
      await assert.rejects(contentsOf(pool, 'a@small'), /has overflowed/);
    });

    await t.test('are refused for writing while the host has them, naming the holder', async (t) => {
      const folder = scratchFolder(t);
      await createVolume(pool, 'b', 4 * MIB, {});
      await run('mkfs.ext4', ['-q', `/dev/${group}/b`]);
      await run('mount', [`/dev/${group}/b`, folder]);
      defer(t, () => run('umount', [folder]));
      await assert.rejects(fill(pool, 'b', []), new RegExp(`is mounted on ${folder}`));
      await assert.rejects(deleteMember(pool, { volume: 'b' }), new RegExp(`is mounted on ${folder}`));
    });
  });
});
