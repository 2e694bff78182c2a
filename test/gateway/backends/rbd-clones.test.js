/** Clones that share their ancestors in the cache. */
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { receivedBytes } from '../../../scripts/lib/process-usage.js';
import { attempt, eventually } from '../../../scripts/lib/run.js';
import { exportImage, rbd, removeLater, uniqueName } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { exercise } from '../../support/model.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph } from '../../support/needs.js';
import { Random } from '../../support/random.js';
import { KIB, MIB, seededBytes } from '../../support/scratch.js';

const SIZE = 16 * MIB;
const STRIPED = ['--object-size=128K', '--stripe-unit=32K', '--stripe-count=3'];
const quietly = (...args) => rbd([...args, '--no-progress']);

/** Resolves to the name of its snapshot, and its bytes. A few objects are holes. */
async function goldenImage(t) {
  const bytes = seededBytes('golden', SIZE).fill(0, 3 * MIB, 4 * MIB);
  const image = `rbd/${uniqueName('golden')}`;
  await rbd(['import', '--no-progress', '--object-size=256K', '-', image], { input: bytes });
  removeLater(t, image);
  await rbd(['snap', 'create', `${image}@base`]);
  return { image, snapshot: `${image}@base`, bytes };
}

async function cloneOf(t, snapshot, args = []) {
  const clone = `rbd/${uniqueName('clone')}`;
  await rbd(['clone', '--rbd-default-clone-format=2', ...args, snapshot, clone]);
  removeLater(t, clone);
  return clone;
}

/** Serves them on one worker. */
async function serveAll(t, images, args = []) {
  const gateway = await serve(t, [...images.map((image, name) => `${name}=rbd:${image}`), '--workers=1', ...args]);
  const clients = await Promise.all(images.map((_, name) => NbdClient.open(t, gateway.socket, { name: String(name) })));
  return Object.assign(gateway, { clients });
}

/** In pieces small enough to lie within one object, and in an order that no read-ahead follows. */
async function readAll(client, sizeBytes = SIZE) {
  const offsets = Array.from({ length: sizeBytes / (128 * KIB) }, (_, index) => sizeBytes - (index + 1) * 128 * KIB);
  return Buffer.concat((await Promise.all(offsets.map((offset) => client.read(offset, 128 * KIB)))).reverse());
}

describe('clones', { ...needsCeph(), concurrency: true }, () => {
  test('fetch their parent once, through a chain, and after its snapshot was removed', async (t) => {
    const golden = await goldenImage(t);
    const middle = await cloneOf(t, golden.snapshot);
    await rbd(['snap', 'create', `${middle}@next`]);
    const images = [`${middle}@next`];
    for (const snapshot of [golden.snapshot, golden.snapshot, `${middle}@next`])
      images.push(await cloneOf(t, snapshot));
    await quietly('snap', 'rm', golden.snapshot);
    const { clients, child, log } = await serveAll(t, images);
    const before = receivedBytes(child.pid);
    for (const bytes of await Promise.all(clients.map((client) => readAll(client))))
      assert.ok(bytes.equals(golden.bytes));
    const fetches = (receivedBytes(child.pid) - before) / SIZE;
    assert.ok(fetches > 0.9 && fetches < 1.2, `it was fetched ${fetches} times`);
    assert.doesNotMatch(log, /share/);
  });

  for (const mode of ['writethrough', 'writeback']) {
    test(`${mode}: agree with byte arrays through copy-up, discard, shrink, flatten and the parent's removal`, async (t) => {
      const golden = await goldenImage(t);
      const middle = await cloneOf(t, golden.snapshot);
      // What the middle and one clone have changed before they are served, only their object maps tell.
      const change = async (image, bytes, seed) => {
        const gateway = await serveAll(t, [image]);
        await exercise(gateway.clients, bytes, { seed, rounds: 2, depth: 4 });
        await gateway.clients[0].trim(8 * MIB, MIB);
        (await gateway.clients[0].read(8 * MIB, MIB)).copy(bytes, 8 * MIB);
        await gateway.stop();
        return bytes;
      };
      const ofMiddle = await change(middle, Buffer.from(golden.bytes), 7);
      await rbd(['snap', 'create', `${middle}@next`]);
      const images = [await cloneOf(t, golden.snapshot, STRIPED), await cloneOf(t, golden.snapshot)];
      for (const args of [[], ['--object-size=1M']]) images.push(await cloneOf(t, `${middle}@next`, args));
      const models = [
        await change(images[0], Buffer.from(golden.bytes), 8),
        ...[golden.bytes, ofMiddle, ofMiddle].map((bytes) => Buffer.from(bytes)),
      ];
      const gateway = await serveAll(t, images, [`--cache-mode=${mode}`, '--cache-size=12M']);
      const { clients } = gateway;
      const random = new Random(mode.length);
      const workAndCompare = async (step) => {
        for (const [index, client] of clients.entries()) {
          await exercise([client], models[index], { seed: random.below(2 ** 30), rounds: 1, depth: 3 });
          assert.ok((await readAll(client)).equals(models[index]), `clone ${index} is right after ${step}`);
        }
      };
      /** The other clones' reads do not stop for it. */
      const duringReads = async (work) => {
        let isOver = false;
        const working = work().finally(() => (isOver = true));
        while (!isOver)
          for (const [index, client] of clients.entries()) {
            const offset = random.below(SIZE - 64 * KIB);
            assert.ok((await client.read(offset, 64 * KIB)).equals(models[index].subarray(offset, offset + 64 * KIB)));
          }
        await working;
      };

      await workAndCompare('opening');
      for (const [index, sizeBytes] of [
        [1, 5 * MIB + 4096],
        [2, 11 * MIB],
      ]) {
        await quietly('resize', '--allow-shrink', `--size=${sizeBytes}B`, images[index]);
        await quietly('resize', `--size=${SIZE}B`, images[index]);
        models[index].fill(0, sizeBytes);
      }
      await workAndCompare('a shrink');
      await duringReads(async () => {
        for (const snapshot of [golden.snapshot, `${middle}@next`]) await quietly('snap', 'rm', snapshot);
        for (const image of [images[0], images[2]]) await quietly('flatten', image);
      });
      await workAndCompare('a flatten');
      await duringReads(async () => {
        for (const image of [images[1], images[3]]) await quietly('flatten', image);
        for (const image of [middle, golden.image])
          await eventually(`the removal of ${image}`, async () => (await attempt('rbd', ['rm', image])).status === 0);
      });
      await workAndCompare("the parents' removal");
      await gateway.stop();
      for (const [index, image] of images.entries()) assert.ok((await exportImage(image)).equals(models[index]));
    });
  }

  test('without a valid object map one reads for itself, and the log says why', async (t) => {
    const golden = await goldenImage(t);
    const images = [await cloneOf(t, golden.snapshot, ['--image-feature=layering,exclusive-lock'])];
    images.push(
      await cloneOf(t, golden.snapshot, ['--image-feature=layering,exclusive-lock']),
      await cloneOf(t, golden.snapshot),
    );
    await rbd(['bench', '--io-type=write', '--io-size=4K', '--io-total=4K', '--io-threads=1', images[1]]);
    await rbd(['feature', 'enable', images[1], 'object-map']);
    const expected = await Promise.all(images.map((image) => exportImage(image)));
    const { clients, log } = await serveAll(t, images);
    assert.match(log, /cannot share .* lacks the object-map feature/);
    assert.match(log, /cannot share .* is invalid/);
    for (const [index, client] of clients.entries()) assert.ok((await readAll(client)).equals(expected[index]));
  });
});
