import assert from 'node:assert/strict';
import { readFileSync, renameSync } from 'node:fs';
import { describe, test } from 'node:test';
import { deleteMember, wipeVolume } from '#dist/src/pools/alter.js';
import { openPool } from '#dist/src/pools/open-pool.js';
import { cloneImage, exportImage, rbd, removeLater } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { NbdClient } from '../support/nbd-client.js';
import { Wire } from '../support/nbd-wire.js';
import { needsCeph } from '../support/needs.js';
import { page, textAt, textOf } from '../support/pages.js';
import { imageSaying, lockOwner, readOnlyLogin } from '../support/rbd-fixtures.js';
import { eventually } from '../support/run.js';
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
