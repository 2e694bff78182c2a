import assert from 'node:assert/strict';
import { readFileSync, renameSync } from 'node:fs';
import { describe, test } from 'node:test';
import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { deleteMember, wipeVolume } from '#dist/src/volumes/alter.js';
import { eventually } from '../../scripts/lib/run.js';
import { ceph, cloneImage, exportImage, rbd, removeLater, uniqueName } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { NbdClient } from '../support/nbd-client.js';
import { Wire } from '../support/nbd-wire.js';
import { needsCeph } from '../support/needs.js';
import { page, textAt, textOf } from '../support/pages.js';
import { imageSaying, lockOwner, readOnlyLogin } from '../support/rbd-fixtures.js';
import { MIB, scratchFile, scratchFolder } from '../support/scratch.js';
import { serveConfig } from '../support/service.js';

const serveOne = (t, source, settings = {}) =>
  serveConfig(t, scratchFolder(t), { exports: { vm: { source, ...settings } } });
const healthText = async (gateway) => JSON.stringify(await gateway.json('/health'));

async function renameAway(t, image) {
  await rbd(['rename', image, `${image}-old`]);
  removeLater(t, `${image}-old`);
}

test('a file that is replaced keeps its clients, and a new connection takes the new one', async (t) => {
  const [path, next] = [await scratchFile(t, MIB, [[0, page('old')]]), await scratchFile(t, MIB, [[0, page('new')]])];
  const gateway = await serveOne(t, path);
  const early = await NbdClient.open(t, gateway.socket);
  renameSync(path, `${path}.old`);
  renameSync(next, path);
  assert.match(await healthText(gateway), /has been replaced/);
  const late = await NbdClient.open(t, gateway.socket);
  assert.deepEqual([await textAt(early), await textAt(late)], ['old', 'new']);
  for (const [client, text] of [
    [early, 'early'],
    [late, 'late'],
  ])
    await client.write(0, page(text));
  assert.deepEqual([textOf(readFileSync(`${path}.old`)), textOf(readFileSync(path))], ['early', 'late']);
  assert.match(await healthText(gateway), /renamed, removed or replaced/);
  await early.disconnect();
  await eventually('health to recover', async () => !/replaced/.test(await healthText(gateway)));
});

test("an overlay's changes outlast a rename there and back", async (t) => {
  const path = await scratchFile(t, MIB);
  const gateway = await serve(t, [path, '--snapshot']);
  const client = await NbdClient.open(t, gateway.socket);
  await client.write(0, page('kept'));
  await client.disconnect();
  renameSync(path, `${path}.away`);
  await assert.rejects(NbdClient.open(t, gateway.socket), /ENOENT|does not exist/);
  renameSync(`${path}.away`, path);
  assert.equal(await textAt(await NbdClient.open(t, gateway.socket)), 'kept');
});

describe('an RBD image is its id', { ...needsCeph(), concurrency: 2 }, () => {
  test('a writer keeps its image through a rename, and a reload takes the one that has the name now', async (t) => {
    const image = await imageSaying(t, 'old');
    const gateway = await serveOne(t, `rbd:${image}`, { 'cache-mode': 'writeback' });
    const early = await NbdClient.open(t, gateway.socket);
    await renameAway(t, image);
    assert.match(await healthText(gateway), /has been renamed or removed/);
    await imageSaying(t, 'new', { image });
    assert.equal(await gateway.reload(), 'reloaded');
    await eventually('the new image to be locked', () => lockOwner(image));
    await early.write(0, page('early'));
    assert.equal(await textAt(await NbdClient.open(t, gateway.socket)), 'new');
    await gateway.stop();
    assert.deepEqual([textOf(await exportImage(`${image}-old`)), textOf(await exportImage(image))], ['early', 'new']);
  });

  test("a reader's map is that of its own image, not of an empty one that took its name", async (t) => {
    const image = await imageSaying(t, 'old');
    const client = await NbdClient.open(t, (await serve(t, [`rbd:${image}`, '--read-only'])).socket);
    const before = await client.status(0, 8 * MIB);
    await renameAway(t, image);
    await rbd(['create', '--size=8M', image]);
    assert.deepEqual(await client.status(0, 8 * MIB), before);
    assert.equal(await textAt(client), 'old');
  });

  for (const key of ['full', 'read-only']) {
    test(`a snapshot that is removed gives errors until it is taken again, with a ${key} key`, async (t) => {
      const image = await imageSaying(t, 'old');
      await rbd(['snap', 'create', `${image}@s`]);
      await rbd(['bench', '--io-type=write', '--io-size=4M', '--io-total=8M', image]);
      const gateway = await serve(t, [`rbd:${image}@s`, ...(key === 'full' ? [] : await readOnlyLogin(t))]);
      const client = await NbdClient.open(t, gateway.socket);
      assert.equal(await textAt(client), 'old');
      await rbd(['snap', 'rm', `${image}@s`]);
      await assert.rejects(client.read(4 * MIB, 4096), { error: Wire.EIO });
      await assert.rejects(client.status(0, 8 * MIB), { error: Wire.EIO });
      await assert.rejects(NbdClient.open(t, gateway.socket), /does not exist/);
      await rbd(['snap', 'create', `${image}@s`]);
      const again = await NbdClient.open(t, gateway.socket);
      assert.deepEqual(await again.read(0, 4096), (await exportImage(image)).subarray(0, 4096));
    });
  }

  test('a snapshot gives errors from the first step of its removal, which moves it to the trash', async (t) => {
    const image = await imageSaying(t, 'old');
    await rbd(['snap', 'create', `${image}@s`]);
    // A clone of format 2 halts the removal after that step.
    const clone = `${image}-clone`;
    await rbd(['clone', '--rbd-default-clone-format=2', `${image}@s`, clone]);
    removeLater(t, clone);
    const gateway = await serve(t, [`rbd:${image}@s`, ...(await readOnlyLogin(t))]);
    const client = await NbdClient.open(t, gateway.socket);
    assert.equal(await textAt(client), 'old');
    await rbd(['snap', 'rm', `${image}@s`]);
    await assert.rejects(client.read(4 * MIB, 4096), { error: Wire.EIO });
  });

  const CHANGES = {
    removed: (image) => rbd(['rm', image]),
    shrunk: (image) => rbd(['resize', '--allow-shrink', '--size=1M', image]),
    flattened: (image) => rbd(['flatten', image]),
  };
  for (const [fate, change] of Object.entries(CHANGES)) {
    test(`a reader that cannot watch gets errors, not zeroes, once its image is ${fate}`, async (t) => {
      const image = await cloneImage(t, await imageSaying(t, 'old'), 's');
      const gateway = await serve(t, [`rbd:${image}`, '--read-only', ...(await readOnlyLogin(t))]);
      const client = await NbdClient.open(t, gateway.socket);
      assert.equal(await textAt(client, 4 * MIB), 'old');
      await change(image);
      await assert.rejects(client.read(4 * MIB, 4096), { error: Wire.EIO });
      await gateway.waitForLog(new RegExp(`has been ${fate}`));
    });
  }

  test("a clone's snapshot gives errors, not zeroes, once the clone is flattened", async (t) => {
    const clone = await cloneImage(t, await imageSaying(t, 'old'), 's');
    await rbd(['snap', 'create', `${clone}@s`]);
    const gateway = await serve(t, [`rbd:${clone}@s`]);
    const client = await NbdClient.open(t, gateway.socket);
    await rbd(['flatten', clone]);
    await assert.rejects(client.read(4 * MIB, 4096), { error: Wire.EIO });
    assert.equal(await textAt(await NbdClient.open(t, gateway.socket), 4 * MIB), 'old');
  });

  test('a writer goes on when its own clone is flattened, and stops when its parent is', async (t) => {
    const parent = await cloneImage(t, await imageSaying(t, 'old'), 's');
    const [flat, child] = [await cloneImage(t, parent, 'a'), await cloneImage(t, parent, 'b')];
    const gateway = await serve(t, [`flat=rbd:${flat}`, `child=rbd:${child}`, '--cache-mode=off']);
    const open = (name) => NbdClient.open(t, gateway.socket, { name });
    const [flatClient, childClient] = [await open('flat'), await open('child')];
    await rbd(['flatten', flat]);
    await rbd(['flatten', parent]);
    await gateway.waitForLog(/from which \S+ is cloned, has been flattened/);
    await assert.rejects(childClient.write(4096, page('late')), { error: Wire.EIO });
    assert.deepEqual([await textAt(flatClient), await textAt(await open('child'))], ['old', 'old']);
  });

  test('a writer of format 1 never reaches the image that takes its name', async (t) => {
    const format1 = { args: ['--image-format=1'], env: { RBD_FORCE_ALLOW_V1: '1' } };
    const image = await imageSaying(t, 'old', format1);
    const client = await NbdClient.open(t, (await serve(t, [`rbd:${image}`])).socket);
    const writing = assert.rejects(
      async () => {
        for (;;) await client.write(0, page('mine'));
      },
      { error: Wire.EIO },
    );
    await renameAway(t, image);
    await imageSaying(t, 'new', { image, ...format1 });
    await assert.rejects(client.write(0, page('mine')), { error: Wire.EIO });
    await writing;
    assert.equal(textOf(await exportImage(image)), 'new');
  });

  test('an image whose data pool is removed says so', async (t) => {
    const pool = uniqueName('data');
    await ceph(['osd', 'pool', 'create', pool, '1']);
    const gateway = await serveOne(t, `rbd:${await imageSaying(t, 'old', { args: ['--data-pool', pool] })}`);
    await ceph(['osd', 'pool', 'rm', pool, pool, '--yes-i-really-really-mean-it']);
    await eventually('health to tell', async () =>
      /the data pool of \S+ has been removed/.test(await healthText(gateway)),
    );
  });

  for (const [name, destroy] of Object.entries({
    delete: (pool, volume, consent) => deleteMember(pool, { volume }, consent),
    wipe: wipeVolume,
  })) {
    test(`consent to ${name} an image does not pass to one that takes its name during the question`, async (t) => {
      const image = await imageSaying(t, 'old');
      const pool = openPool({ backend: 'rbd', pool: 'rbd', namespace: '', ceph: {} });
      const confirm = () => renameAway(t, image).then(() => imageSaying(t, 'new', { image }));
      await assert.rejects(destroy(pool, image.slice('rbd/'.length), { confirm }), /renamed, removed or replaced/);
      assert.equal(textOf(await exportImage(image)), 'new');
    });
  }
});
