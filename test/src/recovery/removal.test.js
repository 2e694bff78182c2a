/** A rebuilt image that goes while it is open gives its own bytes or an error. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { withDevice } from '#dist/src/sources/prepare-disk.js';
import { resolveDisk } from '#dist/src/sources/resolve.js';
import { run } from '../../../scripts/lib/run.js';
import { createImage, rbd } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { Wire } from '../../support/nbd-wire.js';
import { needsCeph } from '../../support/needs.js';
import { folderWith, imageInfo, objectName } from '../../support/recovery.js';
import { KIB, MIB, scratchFolder, seededBytes } from '../../support/scratch.js';

const OBJECT_BYTES = 64 * KIB;
const reading = async (text, use) => withDevice(await resolveDisk(text, { ceph: {} }), { readOnly: true }, use);

async function filledImage(t, size) {
  const image = await createImage(t, size, ['--object-size=64K']);
  await rbd(['bench', '--io-type=write', '--io-size=64K', `--io-total=${size}`, image]);
  return image;
}

describe('removal', { concurrency: 2 }, () => {
  test('no read during or after `rbd rm` gives zeroes', needsCeph(), async (t) => {
    const image = await filledImage(t, '16M');
    const gateway = await serve(t, [`disk=rados:${image}`]);
    const client = await NbdClient.open(t, gateway.socket, { name: 'disk' });
    const expected = await client.read(0, KIB);
    let isRemoved = false;
    const removing = rbd(['rm', '--rbd-concurrent-management-ops=1', image]).finally(() => {
      isRemoved = true;
    });
    const unlessRefused = (failure) => (failure.error === Wire.EIO ? expected : Promise.reject(failure));
    while (!isRemoved) assert.deepEqual(await client.read(0, KIB).catch(unlessRefused), expected);
    await removing;
    await assert.rejects(client.read(0, KIB), { error: Wire.EIO });
    await gateway.stop();
  });

  test('the trash alone changes nothing, and what a shrink cuts off is no hole', needsCeph(), async (t) => {
    const image = await filledImage(t, '1M');
    const { id } = await imageInfo(image);
    await reading(`rados:${image}`, async (device) => {
      await rbd(['trash', 'mv', image]);
      const ranges = await device.dataRanges(0, MIB).finally(() => rbd(['trash', 'restore', `rbd/${id}`]));
      assert.deepEqual(ranges, [{ offset: 0, length: MIB }]);
      await rbd(['resize', '--allow-shrink', '--size=64K', image]);
      await assert.rejects(readBytes(device, MIB - KIB, KIB), /EIO/);
      await assert.rejects(device.dataRanges(0, MIB), /has been shrunk/);
    });
  });

  test('an orphan that loses an object has no hole there', needsCeph(), async () => {
    const prefix = `rbd_data.${randomBytes(6).toString('hex')}`;
    const object = objectName(prefix, 0);
    await run('rados', ['-p', 'rbd', 'put', object, '-'], { input: seededBytes('orphan', OBJECT_BYTES) });
    await reading(`rados:rbd/${prefix}`, async (device) => {
      await run('rados', ['-p', 'rbd', 'rm', object]);
      await assert.rejects(readBytes(device, 0, KIB), /EIO/);
      await assert.rejects(device.dataRanges(0, KIB), /has lost/);
    });
  });

  test('a folder that is replaced or removed gives no bytes of another', async (t) => {
    const folderOf = (seed) =>
      folderWith(t, Object.fromEntries([0, 1].map((n) => [objectName('rbd_data.ab', n), seededBytes(seed, MIB)])));
    const [folder, other] = [folderOf('own'), folderOf('other')];
    await reading(`objects:${folder}/rbd_data.ab`, async (device) => {
      assert.deepEqual(await readBytes(device, 0, KIB), seededBytes('own', KIB));
      renameSync(folder, join(scratchFolder(t), 'moved'));
      renameSync(other, folder);
      for (const offset of [0, MIB]) await assert.rejects(readBytes(device, offset, KIB), /EIO/);
      rmSync(folder, { recursive: true });
      await assert.rejects(readBytes(device, MIB, KIB), /EIO/);
    });
  });
});
