/** One life of some zvols, which runs on real ZFS and on a recording of what real ZFS printed during it. */
import assert from 'node:assert/strict';
import { Errno } from '#dist/native/errors.js';
import { ZfsPool } from '#dist/src/pools/drivers/zfs/zfs-pool.js';
import { changesSince } from '#dist/src/pools/history.js';
import { deleteMember, resizeVolume, rollBackVolume, takeSnapshot } from '#dist/src/volumes/alter.js';
import { cloneVolume, createVolume } from '#dist/src/volumes/build.js';
import { GIB, KIB, MIB, seededBytes } from '../../support/scratch.js';
import { assertSameBytes, contentsOf, fill, imageOf, reading, trim, writing } from './volume-io.js';

export const SCENARIO_VOLUME_BYTES = 8 * MIB;

/** `host` has an empty zpool of that name, of a quarter of a GiB. */
export async function runZfsScenario(host, zpool) {
  const pool = new ZfsPool({ backend: 'zfs', dataset: zpool }, host);
  const zfs = (...args) => host.run('zfs', ...args);
  const volume = 'vms/my disk';
  const [one, two] = ['one', 'two'].map((snapshot) => ({ volume, snapshot }));
  const data = seededBytes('data', 2 * MIB);

  assert.deepEqual(await pool.health(), { status: 'ok', reasons: [] });
  const { capacityBytes, allocatedBytes, availableBytes } = await pool.space();
  assert.ok(
    allocatedBytes > 0 && allocatedBytes < availableBytes && availableBytes < capacityBytes && capacityBytes < GIB,
  );
  await assert.rejects(
    new ZfsPool({ backend: 'zfs', dataset: `${zpool}/none` }, host).volumes(),
    /none\/ does not exist/,
  );
  await assert.rejects(createVolume(pool, 'huge', GIB, { thick: true }), { errno: Errno.ENOSPC, message: /\/huge/ });

  await createVolume(pool, 'thick', 1_000_000, { thick: true, blockBytes: 64 * KIB });
  await resizeVolume(pool, 'thick', { bytes: 1, delta: true });
  const thick = await pool.info({ volume: 'thick' });
  assert.deepEqual([thick.sizeBytes, thick.isSparse], [MIB + 64 * KIB, false]);
  await zfs('set', 'readonly=on', `${zpool}/thick`);
  await assert.rejects(fill(pool, 'thick', []), /is read-only/);
  await zfs('set', 'volmode=none', `${zpool}/thick`);
  await assert.rejects(contentsOf(pool, 'thick'), /has volmode=none/);

  await zfs('create', `${zpool}/vms`);
  await zfs('snapshot', `${zpool}/vms@of-a-filesystem`);
  assert.equal(await pool.has({ volume: 'vms' }), false);
  assert.equal(await pool.has({ volume: 'vms', snapshot: 'of-a-filesystem' }), false);
  await createVolume(pool, volume, SCENARIO_VOLUME_BYTES, { blockBytes: 64 * KIB });
  await fill(pool, volume, [[0, data]]);
  await takeSnapshot(pool, one);
  await reading(pool, `${volume}@one`, async () => {
    assertSameBytes(await contentsOf(pool, `${volume}@one`), imageOf(SCENARIO_VOLUME_BYTES, [[0, data]]));
    await assert.rejects(deleteMember(pool, one), /is in use/);
  });
  await writing(pool, volume, (device) => trim(device, MIB, 128 * KIB));
  await fill(pool, volume, [[64 * KIB, seededBytes('change', 100)]]);
  await takeSnapshot(pool, two);
  assert.deepEqual(await changesSince(pool, two, 'one'), [
    { offset: 64 * KIB, length: 64 * KIB },
    { offset: MIB, length: 128 * KIB },
  ]);
  const names = (await pool.members()).map((member) => Object.values(member).filter(Boolean).join('@'));
  assert.deepEqual(names, ['thick', volume, `${volume}@one`, `${volume}@two`]);
  assert.equal(await zfs('get', '-Ho', 'source', 'snapdev', `${zpool}/${volume}`), 'default\n');

  await assert.rejects(rollBackVolume(pool, one), /only to the newest snapshot.*@two/);
  await cloneVolume({ kind: 'volume', pool: pool.ref, volume }, pool, 'clone', {});
  assert.equal((await pool.info({ volume: 'clone' })).parent, `zfs:${zpool}/${volume}`);
  await assert.rejects(deleteMember(pool, { volume }), new RegExp(`its clone zfs:${zpool}/clone`));
  await assert.rejects(rollBackVolume(pool, two), /came zfs:\S+\/clone\./);
  await deleteMember(pool, { volume: 'clone' });
  await rollBackVolume(pool, two);
  for (const member of [one, two, { volume }, { volume: 'thick' }]) await deleteMember(pool, member);
  assert.deepEqual(await pool.volumes(), []);
}
