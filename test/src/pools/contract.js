/** What every pool must do. It makes few calls, since it also runs in an emulated guest. */
import assert from 'node:assert/strict';
import { readBytes, writeBytes } from '#dist/gateway/io/device-io.js';
import { Errno } from '#dist/native/errors.js';
import { changesSince, snapshotNames } from '#dist/src/pools/history.js';
import { findMember, listMembers } from '#dist/src/sources/pool-members.js';
import { withDevice } from '#dist/src/sources/prepare-disk.js';
import { resolveDisk } from '#dist/src/sources/resolve.js';
import {
  deleteMember,
  resizeVolume,
  rollBackVolume,
  sparsifyVolume,
  takeSnapshot,
  uploadToVolume,
  wipeVolume,
} from '#dist/src/volumes/alter.js';
import { cloneVolume, createVolume } from '#dist/src/volumes/build.js';
import { eventually } from '../../../scripts/lib/run.js';
import { KIB, MIB, scratchFile, seededBytes } from '../../support/scratch.js';
import {
  assertSameBytes,
  contentsOf,
  fill,
  imageOf,
  patched,
  reading,
  totalLength,
  trim,
  writing,
  zero,
} from './volume-io.js';

const SIZE = 16 * MIB;
const FIRST = [
  [0, seededBytes('head', 256 * KIB)],
  [SIZE - MIB, seededBytes('tail', MIB)],
];
const CHANGE = [5 * MIB + 100, seededBytes('change', 3000)];

const fileSource = async (t, sizeBytes, pieces) => resolveDisk(await scratchFile(t, sizeBytes, pieces), { ceph: {} });

async function volumes(t, { pool, options }) {
  await t.test('creates a volume of zeroes, and never over another', async () => {
    await createVolume(pool, 'a', SIZE, options);
    await writing(pool, 'a', async (device) => {
      assertSameBytes(await readBytes(device, 0, device.sizeBytes), imageOf(SIZE));
      for (const piece of FIRST) await writeBytes(device, ...piece);
    });
    await assert.rejects(createVolume(pool, 'a', SIZE, options), { errno: Errno.EEXIST });
    assert.deepEqual(
      (await pool.volumes()).map(({ name, sizeBytes }) => [name, sizeBytes]),
      [['a', SIZE]],
    );
    await assert.rejects(pool.info({ volume: 'missing' }), { errno: Errno.ENOENT, message: /missing does not exist/ });
  });

  await t.test('finds its members, and nothing outside', async () => {
    assert.equal((await findMember(pool.ref, 'a')).volume, 'a');
    for (const name of [
      '',
      '.',
      '..',
      '../a',
      '/a',
      'a/',
      './a',
      'a@',
      '@a',
      'a@b@c',
      'a\0',
      'a\n',
      '--help',
      'x'.repeat(4096),
    ]) {
      assert.equal(await findMember(pool.ref, name), undefined, JSON.stringify(name));
    }
  });

  await t.test('leaves nothing of a clone that is interrupted', async (t) => {
    const stop = new AbortController();
    const work = { signal: stop.signal, onProgress: () => stop.abort() };
    await assert.rejects(cloneVolume(await fileSource(t, SIZE, FIRST), pool, 'b', options, work), {
      errno: Errno.ECANCELED,
    });
    assert.deepEqual(
      (await pool.members()).map(({ volume }) => volume),
      ['a'],
    );
  });

  await t.test('refuses to destroy a volume in use, or without consent', async () => {
    await reading(pool, 'a', async () => {
      await assert.rejects(deleteMember(pool, { volume: 'a' }), { errno: Errno.EBUSY, message: /is in use/ });
    });
    await assert.rejects(wipeVolume(pool, 'a', { confirm: () => Promise.reject(new Error('no')) }), /^Error: no$/);
  });

  await t.test('shrinks only when told, and grows into zeroes', async () => {
    await assert.rejects(resizeVolume(pool, 'a', { bytes: 4 * MIB }), /--shrink/);
    assert.equal(await resizeVolume(pool, 'a', { bytes: 4 * MIB, delta: true, shrink: true }), SIZE - 4 * MIB);
    await resizeVolume(pool, 'a', { bytes: 4 * MIB, delta: true });
    assertSameBytes(await contentsOf(pool, 'a'), imageOf(SIZE, [FIRST[0]]));
  });

  await t.test('uploads a file, its holes too, and keeps what lies beyond', async (t) => {
    await fill(pool, 'a', FIRST);
    const upload = async (source) =>
      withDevice(await source, { readOnly: true }, (device) => uploadToVolume(pool, 'a', device));
    await assert.rejects(upload(fileSource(t, SIZE + 1)), { errno: Errno.ENOSPC });
    await upload(fileSource(t, 6 * MIB + 1, [CHANGE]));
    assertSameBytes(await contentsOf(pool, 'a'), imageOf(SIZE, [CHANGE, FIRST[1]]));
  });
}

async function space(t, { pool, isSparse, settle }) {
  const allocationIs = (isRight) =>
    eventually(`an allocation of ${isRight}`, async () => {
      await settle?.();
      return isRight((await pool.info({ volume: 'a' })).allocatedBytes);
    });

  await t.test('wipes, without filling a sparse volume', async () => {
    await wipeVolume(pool, 'a');
    assertSameBytes(await contentsOf(pool, 'a'), imageOf(SIZE));
    await allocationIs((bytes) => (isSparse ? bytes < MIB : bytes >= SIZE));
  });

  if (!isSparse) {
    await t.test('says that it cannot sparsify', () => assert.rejects(sparsifyVolume(pool, 'a'), /it is thick/));
    return;
  }
  await t.test('frees what is discarded, and what is sparsified', async () => {
    await fill(pool, 'a', [CHANGE, [8 * MIB, seededBytes('discarded', 4 * MIB)]]);
    await allocationIs((bytes) => bytes > 4 * MIB);
    await writing(pool, 'a', async (device) => {
      await trim(device, 8 * MIB, 4 * MIB);
      await writeBytes(device, 12 * MIB, Buffer.alloc(4 * MIB));
    });
    assert.ok((await sparsifyVolume(pool, 'a')) >= 4 * MIB);
    await allocationIs((bytes) => bytes <= 4 * MIB);
    assertSameBytes(await contentsOf(pool, 'a'), imageOf(SIZE, [CHANGE]));
  });
}

async function snapshots(t, { pool, tellsChanges, sharesBlocks }) {
  const [one, two] = ['one', 'two'].map((snapshot) => ({ volume: 'a', snapshot }));
  const first = imageOf(SIZE, FIRST);
  const second = imageOf(SIZE, [FIRST[0], CHANGE]);

  await t.test('takes snapshots that stay as they were', async () => {
    await writing(pool, 'a', async (device) => {
      await zero(device, 0, SIZE);
      for (const piece of FIRST) await writeBytes(device, ...piece);
    });
    await takeSnapshot(pool, one);
    await assert.rejects(takeSnapshot(pool, one), { errno: Errno.EEXIST });
    await writing(pool, 'a', async (device) => {
      await writeBytes(device, ...CHANGE);
      await zero(device, SIZE - MIB, MIB);
    });
    await takeSnapshot(pool, two);
    await writing(pool, 'a@one', async (device) => {
      assert.equal(device.readOnly, true);
      assertSameBytes(await readBytes(device, 0, SIZE), first);
      assert.deepEqual(await listMembers(pool.ref), ['a', 'a@one', 'a@two']);
      await assert.rejects(deleteMember(pool, one), { errno: Errno.EBUSY, message: /is in use/ });
    });
  });

  await t.test('tells what changed, discards too', async () => {
    const ranges = await changesSince(pool, two, 'one');
    assertSameBytes(patched(first, second, ranges), second);
    if (tellsChanges) assert.ok(ranges[0].offset >= 256 * KIB, JSON.stringify(ranges));
    else assert.equal(totalLength(ranges), SIZE);
    await assert.rejects(changesSince(pool, one, 'two'), /is newer than/);
  });

  await t.test('rolls back, and keeps the snapshots', async () => {
    await fill(pool, 'a', [[MIB, seededBytes('regretted', MIB)]]);
    await rollBackVolume(pool, two);
    await writing(pool, 'a', async (device) => assertSameBytes(await readBytes(device, 0, SIZE), second));
    assert.deepEqual(await snapshotNames(pool, 'a'), ['one', 'two']);
  });

  await t.test('clones a snapshot, and never cascades', async () => {
    const { copiedBytes } = await cloneVolume({ kind: 'volume', pool: pool.ref, ...one }, pool, 'c', {});
    assert.equal(copiedBytes, sharesBlocks ? undefined : SIZE);
    await writing(pool, 'c', async (device) => {
      await writeBytes(device, ...CHANGE);
      assertSameBytes(await readBytes(device, 0, SIZE), imageOf(SIZE, [...FIRST, CHANGE]));
    });
    assertSameBytes(await contentsOf(pool, 'a@one'), first);
    await assert.rejects(deleteMember(pool, { volume: 'a' }), /clone \S+\/c\.|has snapshots: one, two/);
    if (pool.ref.backend !== 'lvm') await assert.rejects(deleteMember(pool, one), /needed by its clone \S+\/c\./);
    for (const member of [{ volume: 'c' }, one, two]) await deleteMember(pool, member);
  });
}

/**
 * `subject` has an empty `pool`, the `options` to create volumes with, what the backend is expected to be able to
 * do, and `settle` if its figures lag.
 */
export async function checkContract(t, subject) {
  const { pool, options } = subject;
  await volumes(t, subject);
  await space(t, subject);
  if (subject.hasSnapshots) await snapshots(t, subject);
  else
    await t.test('says that it has no snapshots', () =>
      assert.rejects(takeSnapshot(pool, { volume: 'a', snapshot: 's' }), { errno: Errno.ENOTSUP }),
    );

  await t.test('clones a volume, and leaves no trace once both are deleted', async () => {
    await fill(pool, 'a', [CHANGE]);
    await cloneVolume({ kind: 'volume', pool: pool.ref, volume: 'a' }, pool, 'd', options);
    assert.deepEqual(await listMembers(pool.ref), ['a', 'd']);
    assertSameBytes(await reading(pool, 'd', (device) => readBytes(device, CHANGE[0], CHANGE[1].length)), CHANGE[1]);
    for (const volume of ['d', 'a']) await deleteMember(pool, { volume });
    assert.deepEqual(await pool.members(), []);
  });
}
