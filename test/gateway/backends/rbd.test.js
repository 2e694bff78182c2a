import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { openRbd } from '#dist/gateway/backends/rbd/open-rbd.js';
import { layersOf } from '#dist/gateway/hosting/layers.js';
import { writeBytes } from '#dist/gateway/io/device-io.js';
import { eventually, ROOT, run } from '../../../scripts/lib/run.js';
import { ceph, cloneImage, createImage, exportImage, rbd, removeLater, uniqueName } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { exercise } from '../../support/model.js';
import { NbdClient, openInEveryFormat } from '../../support/nbd-client.js';
import { Cmd, Wire } from '../../support/nbd-wire.js';
import { needsCeph } from '../../support/needs.js';
import { defer, KIB, MIB, scratchFolder, seededBytes } from '../../support/scratch.js';

const SIZE = 24 * MIB;
const STRIPED = ['--object-size=1M', '--stripe-unit=64K', '--stripe-count=3'];
const DATA = seededBytes('data', 64 * KIB);

/** A parent with data in a few places, so that its clones have holes too. */
async function parentImage(t, createArgs) {
  const image = await createImage(t, '24M', createArgs);
  const writes = ['64k 64k', '3200k 4k', '9M 5M', '23M 512k'].flatMap((range) => ['-c', `write -P 7 ${range}`]);
  await run('qemu-io', ['-f', 'raw', ...writes, `rbd:${image}`]);
  return image;
}

async function createPool(t) {
  const pool = uniqueName('pool');
  await ceph(['osd', 'pool', 'create', pool, '1']);
  defer(t, () => ceph(['osd', 'pool', 'rm', pool, pool, '--yes-i-really-really-mean-it']));
  return pool;
}

const IMAGES = {
  plain: [(t) => createImage(t, '24M'), 'off', 'writethrough', 'writeback'],
  'odd-sized': [(t) => createImage(t, `${SIZE + 1234}B`), 'writeback'],
  striped: [(t) => createImage(t, '24M', STRIPED), 'writeback'],
  '32 MiB objects': [(t) => createImage(t, '24M', ['--object-size=32M']), 'writethrough'],
  '64 KiB objects': [(t) => createImage(t, '24M', ['--object-size=64K']), 'writeback'],
  cloned: [async (t) => cloneImage(t, await parentImage(t), 'base'), 'writeback'],
  'cloned from a striped parent': [
    async (t) =>
      cloneImage(t, await parentImage(t, STRIPED), 'base', [
        '--object-size=64K',
        '--stripe-unit=64K',
        '--stripe-count=1',
      ]),
    'off',
  ],
  'data pool': [async (t) => createImage(t, '24M', [`--data-pool=${await createPool(t)}`]), 'writethrough'],
  'format 1': [(t) => createImage(t, '24M', ['--image-format=1'], { env: { RBD_FORCE_ALLOW_V1: '1' } }), 'writeback'],
  journaled: [(t) => createImage(t, '24M', ['--image-feature=exclusive-lock,journaling']), 'writethrough'],
};

describe('RBD', needsCeph(), () => {
  for (const [kind, [create, ...modes]] of Object.entries(IMAGES)) {
    for (const mode of modes) {
      test(`${kind}, ${mode}: agrees with a byte array and with rbd export`, async (t) => {
        const image = await create(t);
        const model = await exportImage(image);
        const gateway = await serve(t, [`rbd:${image}`, '--cache-mode', mode, '--cache-size', '6M']);
        const clients = await openInEveryFormat(t, gateway.socket);
        let at = 0;
        for (const [length, status] of await clients[1].status(0, model.length)) {
          if (status !== 0)
            assert.ok(model.subarray(at, at + length).equals(Buffer.alloc(length)), `the hole at ${at} is zero`);
          at += length;
        }
        await exercise(clients, model, { rounds: 25 });
        await gateway.stop();
        assert.ok((await exportImage(image)).equals(model));
        assert.equal(/the cache is off .* lacks the exclusive-lock/.test(gateway.log), kind === 'format 1');
      });
    }
  }

  test('a namespace, with a key that may use nothing else', async (t) => {
    const [namespace, user] = [uniqueName('space'), uniqueName('user')];
    await rbd(['namespace', 'create', `rbd/${namespace}`]);
    await rbd(['create', '--size=8M', `rbd/${namespace}/disk`]);
    removeLater(t, `rbd/${namespace}/disk`);
    const keyring = join(scratchFolder(t), 'keyring');
    writeFileSync(
      keyring,
      await ceph([
        'auth',
        'get-or-create',
        `client.${user}`,
        'mon',
        'profile rbd',
        'osd',
        `profile rbd pool=rbd namespace=${namespace}`,
      ]),
    );
    const gateway = await serve(t, [`rbd:rbd/${namespace}/disk`], {
      env: { CEPH_ARGS: `--id ${user} --keyring ${keyring}` },
    });
    await (await NbdClient.open(t, gateway.socket)).write(0, DATA);
    assert.deepEqual((await exportImage(`rbd/${namespace}/disk`)).subarray(0, DATA.length), DATA);
  });

  test('a snapshot taken from outside holds what write-back had not written yet', async (t) => {
    const image = await createImage(t, '8M');
    const client = await NbdClient.open(t, (await serve(t, [`rbd:${image}`, '--cache-mode=writeback'])).socket);
    let answered = 0;
    let isWriting = true;
    const writer = (async () => {
      for (; isWriting; answered++) await client.write(0, Buffer.from(String(answered + 1).padStart(4096)));
    })();
    await client.read(0, 1);
    const before = answered + 1;
    await client.write(MIB, DATA);
    await rbd(['snap', 'create', `${image}@outside`]);
    isWriting = false;
    await writer;
    const snapshot = await NbdClient.open(t, (await serve(t, [`rbd:${image}@outside`])).socket);
    assert.equal(snapshot.exportFlags & 2, 2);
    assert.deepEqual(await snapshot.read(MIB, DATA.length), DATA);
    assert.ok(Number(await snapshot.read(0, 4096)) >= before);
  });

  for (const mode of ['off', 'writeback']) {
    test(`${mode}: resizing from outside is seen, and a shrink takes the data with it`, async (t) => {
      const image = await createImage(t, '8M');
      const { socket } = await serve(t, [`rbd:${image}`, '--cache-mode', mode]);
      const client = await NbdClient.open(t, socket);
      await client.write(6 * MIB, DATA);
      await client.flush();
      await rbd(['resize', '--no-progress', '--size=4M', '--allow-shrink', image]);
      await rbd(['resize', '--no-progress', '--size=16M', image]);
      assert.deepEqual(await client.read(6 * MIB, DATA.length), Buffer.alloc(DATA.length));
      await client.write(12 * MIB, DATA);
      await client.flush();
      assert.equal((await NbdClient.open(t, socket)).sizeBytes, 16 * MIB);
      await rbd(['resize', '--no-progress', '--size=4M', '--allow-shrink', image]);
      const crossing = { offset: 4 * MIB - 512, length: DATA.length };
      assert.notEqual((await client.request({ command: Cmd.WRITE, ...crossing, payload: DATA })).error, 0);
      assert.equal((await client.request({ command: Cmd.READ, ...crossing })).error, Wire.EINVAL);
    });
  }

  test('a shrink takes unsaved writes with it, though no request comes before the image has grown again', async (t) => {
    const image = await createImage(t, '16M');
    const nodeArgs = ['--import', join(ROOT, 'test/support/hold-write-back.js')];
    const gateway = await serve(t, [`rbd:${image}`, '--cache-mode=writeback'], { nodeArgs });
    const client = await NbdClient.open(t, gateway.socket);
    for (const offset of [0, 12 * MIB]) await client.write(offset, DATA);
    await rbd(['resize', '--no-progress', '--size=8M', '--allow-shrink', image]);
    await eventually('the write-back', async () => (await exportImage(image))[0] === DATA[0]);
    await rbd(['resize', '--no-progress', '--size=16M', image]);
    await client.flush();
    assert.deepEqual(await client.read(12 * MIB, DATA.length), Buffer.alloc(DATA.length));
  });

  test('a write that librbd refuses, as during a shrink, fails and leaves the image usable', async (t) => {
    const image = await createImage(t, '8M');
    const [pool, name] = image.split('/');
    const device = await openRbd({ kind: 'rbd', ceph: {}, pool, namespace: '', image: name, readOnly: false }, {});
    await assert.rejects(writeBytes(layersOf(device).at(-1), 12 * MIB, DATA), { errno: Wire.EINVAL });
    await writeBytes(device, 0, DATA);
    await device.close();
    assert.equal(await rbd(['lock', 'ls', image]), '');
  });

  test('a write fails if librbd can no longer read the header', { timeout: 60_000 }, async (t) => {
    const image = await createImage(t, '8M', ['--image-format=1'], { env: { RBD_FORCE_ALLOW_V1: '1' } });
    const [pool, name] = image.split('/');
    const device = await openRbd({ kind: 'rbd', ceph: {}, pool, namespace: '', image: name, readOnly: false }, {});
    await rbd(['rename', image, `${image}-renamed`]);
    removeLater(t, `${image}-renamed`);
    await assert.rejects(writeBytes(layersOf(device).at(-1), 0, DATA));
    await device.close();
  });

  test('a reader of the head is not cached, sees the writer, and never takes the lock', async (t) => {
    const image = await createImage(t, '8M');
    const gateway = await serve(t, [`rbd:${image}`, '--read-only']);
    const reader = await NbdClient.open(t, gateway.socket);
    assert.match(gateway.log, /the cache is off .* read-only/);
    assert.deepEqual(await reader.status(0, 8 * MIB), [[8 * MIB, 3]]);
    await reader.read(0, DATA.length);
    await reader.flush();
    assert.equal(await rbd(['lock', 'ls', image]), '');
    await (await NbdClient.open(t, (await serve(t, [`rbd:${image}`])).socket)).write(0, DATA);
    assert.deepEqual(await reader.read(0, DATA.length), DATA);
    assert.deepEqual(await reader.status(0, 8 * MIB), [
      [4 * MIB, 0],
      [4 * MIB, 3],
    ]);
  });

  test('a snapshot that is deleted is no longer served from the cache', async (t) => {
    const image = await parentImage(t);
    await rbd(['snap', 'create', `${image}@gone`]);
    const client = await NbdClient.open(t, (await serve(t, [`rbd:${image}@gone`])).socket);
    assert.equal((await client.read(9 * MIB, 1))[0], 7);
    await rbd(['snap', 'rm', '--no-progress', `${image}@gone`]);
    await assert.rejects(client.read(9 * MIB, 1));
  });

  test("an image that forces librbd's cache on still has every answered write in Ceph", async (t) => {
    const image = await createImage(t, '8M');
    await rbd(['config', 'image', 'set', image, 'rbd_cache', 'true']);
    await rbd(['config', 'image', 'set', image, 'rbd_cache_policy', 'writeback']);
    const gateway = await serve(t, [`rbd:${image}`]);
    const client = await NbdClient.open(t, gateway.socket);
    await client.flush();
    await client.write(0, DATA);
    await gateway.kill('SIGKILL');
    assert.deepEqual((await exportImage(image)).subarray(0, DATA.length), DATA);
    await (await serve(t, [`rbd:${image}`])).stop();
  });
});
