import assert from 'node:assert/strict';
import { cpSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { CephDecoder } from '#dist/gateway/backends/rbd/ceph-decoder.js';
import { decodeGroupInfo, withFastInfo } from '#dist/gateway/backends/rebuilt/osd/group-records.js';
import { listMounts } from '#dist/gateway/mount-table.js';
import { scan } from '#dist/src/recovery/scan.js';
import { folderPlace } from '#dist/src/sources/rebuilt-source.js';
import { attemptBlockgate, eventually, run } from '../../../scripts/lib/run.js';
import { captureLog, damageAt, damaged, resultOrRefusal } from '../../support/corruption.js';
import { serve } from '../../support/gateway.js';
import { needsFuse } from '../../support/mount.js';
import { needsCeph, needsRoot } from '../../support/needs.js';
import { u64 } from '../../support/rbd-encoding.js';
import { assertFails, folderWith, objectName, readDamageMap, withFolder } from '../../support/recovery.js';
import { scratchFile, scratchFolder } from '../../support/scratch.js';
import { IMAGE_BYTES, OBJECT_BYTES, wreckCluster } from './wreck.js';

const SEED = Number(process.env.FUZZ_SEED ?? 1);
const log = captureLog();

test('a cluster of three OSDs, one of them stale', {
  ...needsCeph(),
  ...needsRoot(),
  ...needsFuse(),
}, async (suite) => {
  const { env, exported, prefixes, paths, folderOf, crash, tornNames } = await wreckCluster(suite, SEED);
  const assertProven = async (copy, ...names) => {
    for (const name of names) {
      const { bytes, ...account } = await copy(name);
      assert.ok(bytes.equals(exported[name]), name);
      assert.deepEqual(account, { provenBytes: IMAGE_BYTES, guessedBytes: 0, lostBytes: 0 }, `${name}: ${log}`);
    }
  };
  const assertUnreadable = async (copy, name, cause) => {
    log.length = 0;
    await assert.rejects(copy(name).catch((error) => Promise.reject(log.push(error.message))));
    assert.match(log.join('\n'), cause);
  };

  await suite.test('a running OSD is refused', (t) =>
    assertFails(['recover', 'scan', folderOf(t, 0)], /is running.*rados: source/),
  );
  await suite.test('a data pool that RBD cannot use is refused with the remedy', () =>
    assertFails(['vol', 'create', 'rbd:rbd/new', '1M', '--data-pool=appending'], /allow_ec_overwrites true/, { env }),
  );
  await crash();
  const traces = () =>
    Object.values(paths).flatMap((path) => readdirSync(path).map((name) => [name, statSync(join(path, name)).ctimeMs]));
  const before = traces();

  await suite.test('with all OSDs, every image equals its export, and what was deleted stays so', async (t) => {
    const folder = folderOf(t, 'stale', 0, 1);
    await withFolder(folder, async (copy) => {
      await assertProven(copy, ...Object.keys(exported).filter((name) => name !== 'torn'));
      await assertUnreadable(copy, 'gone', /neither a header nor objects/);
      await assertUnreadable(
        copy,
        'twin',
        /could mean 2 images.*(in pool rbd.*in namespace ns|in namespace ns.*in pool rbd)/,
      );
      await assertUnreadable(copy, 'odd', /pool clay has the erasure code clay/);
    });
    const states = (await scan(folderPlace(folder))).map(({ name, state }) => `${name} ${state}`).sort();
    const intact = ['child', 'coded', 'db', 'late', 'thin', 'twin', 'twin'].map((name) => `${name} intact`);
    assert.deepEqual(
      states.filter((each) => !each.startsWith('torn')),
      [...intact, 'odd damaged'].sort(),
    );
    assert.match(prefixes.child, /^rbd_data\.1\./, "a clone keeps its origin's data pool");
  });

  for (const names of [
    [0, 1],
    [0, 'stale'],
    [1, 'stale'],
  ]) {
    await suite.test(`from only OSDs ${names.join(' and ')}`, (t) =>
      withFolder(folderOf(t, ...names), async (copy) => {
        await assertProven(copy, 'coded', 'coded@s', 'child', 'db', 'db@s', 'db@t');
        if (names.includes('stale'))
          await assertUnreadable(copy, 'late', /0001 needs 2 shards of version \S+, and has 1/);
        else await assertProven(copy, 'late');
      }),
    );
  }

  await suite.test('writes that a crash left on one of two shards are undone', async (t) => {
    const folder = folderOf(t, ...tornNames);
    await withFolder(folder, async (copy, stores) => {
      const { contents } = await stores.folder(folderPlace(folder));
      const changes = contents.groups
        .filter(({ place }) => place.poolId === 4)
        .map(({ info }) => info.lastUpdate.change);
      assert.equal(Math.abs(changes[0] - changes[1]), 7);
      const { bytes, guessedBytes } = await copy('torn');
      // A deletion needs no second shard, and as it was never answered it may count or not.
      assert.ok(bytes.equals(Buffer.from(exported.torn).fill(0, OBJECT_BYTES, 2 * OBJECT_BYTES)));
      assert.equal(guessedBytes, 0);
    });
  });

  await suite.test('what an absent OSD had is an error, or a line in the damage map', async (t) => {
    // Beside the absent ones, one that the tool cannot open.
    const folder = folderOf(t, 1);
    cpSync(paths[0], join(folder, 'broken'), { recursive: true, filter: (path) => !path.endsWith('block') });
    cpSync(await scratchFile(t, IMAGE_BYTES), join(folder, 'broken/block'));
    const [source, path] = [`objects:${folder}/thin`, join(scratchFolder(t), 'copy')];
    const told = await assertFails(['vol', 'download', source, path], /i\/o error/);
    assert.match(told, /cannot open the OSD in \S+broken: ceph-objectstore-tool ended with .*Going on without it/);
    assert.match(told, /belongs to placement group \S+ of pool one, which is not in .*--salvage/);
    assert.equal(JSON.parse(readFileSync(`${path}.resume`)).isFirm, true);
    const { stdout } = await attemptBlockgate(['vol', 'download', source, path, '--resume', '--salvage', '--json']);
    const expected = Buffer.from(exported.thin);
    const damage = readDamageMap(`${path}.damage`);
    for (const { offset, length } of damage) expected.fill(0, offset, offset + length);
    assert.ok(readFileSync(path).equals(expected));
    const { provenBytes, guessedBytes, lostBytes } = JSON.parse(stdout);
    // Its header has only one of three replicas here.
    assert.deepEqual(
      [provenBytes, guessedBytes, lostBytes],
      [0, IMAGE_BYTES - lostBytes, damage.length * OBJECT_BYTES],
    );
  });

  await suite.test('alone, a stale OSD is a guess, and one that knows what it has missed is an error', async (t) => {
    log.length = 0;
    assert.equal((await withFolder(folderOf(t, 'stale'), (copy) => copy('db'))).guessedBytes, IMAGE_BYTES);
    assert.match(log.join('\n'), /pool rbd may have newer data on OSDs that are not here: osd.0, osd.1/);
    await withFolder(folderOf(t, 'recovering'), (copy) =>
      assertUnreadable(copy, 'db', /no OSD here has version .* still awaited/),
    );
    await withFolder(folderOf(t, 'recovering', 1), (copy) => assertProven(copy, 'db', 'db@s', 'db@t'));
  });

  await suite.test('the OSDs are untouched, and are closed even after SIGKILL', async (t) => {
    const work = scratchFolder(t);
    const isOpen = async () => (await listMounts()).some(({ directory }) => directory.startsWith(work));
    const gateway = await serve(t, [`disk=objects:${folderOf(t, 0, 1)}/coded`], { env: { TMPDIR: work } });
    assert.ok((await run('nbdcopy', [gateway.uri('disk'), '-'], { encoding: 'buffer' })).equals(exported.coded));
    assert.ok(await isOpen());
    gateway.child.kill('SIGKILL');
    await eventually('the mounts to go', async () => !(await isOpen()) && readdirSync(work).length === 0);
    assert.deepEqual(traces(), before);
    await assertFails(['recover', 'scan', folderOf(t, 0)], /ceph-objectstore-tool is missing/, { env: { PATH: work } });
  });

  const archives = scratchFolder(suite);
  const tool = (name, ...args) =>
    run('ceph-objectstore-tool', ['--no-mon-config', '--data-path', paths[name], ...args]);
  await suite.test('shards from exports, beside the OSD that has the rest', async (t) => {
    for (const group of (await tool(0, '--op', 'list-pgs')).match(/^2\.\S+/gm))
      await tool(0, '--op', 'export', '--pgid', group, '--file', join(archives, group));
    const folder = folderOf(t, 1);
    cpSync(archives, join(folder, 'saved'), { recursive: true });
    const copyAll = (copy) =>
      Promise.all(['coded', 'coded@s', 'late'].map(async (name) => (await copy(name)).bytes.equals(exported[name])));
    assert.deepEqual(await withFolder(folder, copyAll), [true, true, true]);
    const cut = join(folder, 'saved', readdirSync(archives)[0]);
    truncateSync(cut, statSync(cut).size >> 1);
    log.length = 0;
    await assert.rejects(withFolder(folder, copyAll), /EIO/);
    assert.match(log.join('\n'), /only the first \d+ objects of \S+ are used: .* cut short/);
  });

  await suite.test('one bad copy of a header or a snapset is noticed', async (t) => {
    const header = prefixes.db.replace('rbd_data', 'rbd_header');
    await tool(0, header, 'set-omap', 'size', join(folderWith(t, { size: u64(OBJECT_BYTES) }), 'size'));
    await tool(0, '--head', objectName(prefixes.coded, 0), 'rm-attr', 'snapset');
    log.length = 0;
    await withFolder(folderOf(t, 0, 1, 'stale'), async (copy) => {
      assert.equal((await copy('coded', { syncedBytes: OBJECT_BYTES, isFirm: false })).guessedBytes, OBJECT_BYTES);
      assert.equal((await copy('db')).provenBytes, 0);
      await assertProven(copy, 'coded@s');
    });
    assert.match(
      log.join('\n'),
      /copies of the omap of rbd_header\S+ differ: .* on \S+osds\/[01] is used.*snapset of \S+ is not used/s,
    );
  });

  await suite.test('a corrupt export is refused or used in part, and never crashes the reader', async (t) => {
    const path = join(folderWith(t, {}), 'archive');
    await tool('recovering', '--op', 'export', '--pgid', '1.0', '--file', path, '--force');
    const original = readFileSync(path);
    const recordsEnd = original.indexOf(Buffer.from('ceff0303', 'hex'));
    const position = fc.oneof(fc.nat(recordsEnd + 1000), fc.nat(original.length));
    const place = folderPlace(join(path, '..'));
    assert.ok((await scan(place)).length > 0);
    await fc.assert(
      fc.asyncProperty(damageAt(position), async (damage) => {
        writeFileSync(path, damaged(original, damage));
        log.length = 0;
        const images = await resultOrRefusal(() => scan(place));
        assert.ok(!images?.some(({ state }) => state === 'intact'));
        assert.doesNotMatch(log.join('\n'), /RangeError|out of range|undefined/);
        const bytes = damaged(original.subarray(original.indexOf(Buffer.from('ceff0909', 'hex')) + 12 + 6 + 5), damage);
        await resultOrRefusal(() =>
          withFastInfo(decodeGroupInfo(new CephDecoder(bytes, 'info')), new CephDecoder(bytes, 'fast')),
        );
      }),
      { numRuns: 150 },
    );
  });
});
