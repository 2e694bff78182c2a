import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, renameSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { openLayer } from '#dist/gateway/backends/images/qcow2/open-qcow2.js';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { BufferDevice } from '../../../support/buffer-device.js';
import { captureLog, damageAt, damaged, resultOrRefusal } from '../../../support/corruption.js';
import { contentsOf, needsQemuTools, qemuImg, qemuIo, withDisk } from '../../../support/images.js';
import { needsRoot } from '../../../support/needs.js';
import { KIB, loopDevice, MIB, scratchFolder } from '../../../support/scratch.js';

const CLUSTER_BYTES = 16 * KIB;
const SECRET = Buffer.alloc(MIB, 'secret');

const openBytes = (bytes, snapshot) =>
  openLayer(new BufferDevice(bytes), { label: 'sample', allowedPaths: [], snapshot }, { noteProgress() {} });

/** Its first cluster is compressed, its second is plain, and it has a snapshot. */
async function sample(t, options = 'compat=1.1') {
  const path = join(scratchFolder(t), 'sample');
  await qemuImg('create', '-f', 'qcow2', '-o', `cluster_size=${CLUSTER_BYTES},${options}`, path, '256k');
  await qemuIo(path, 'write -c -P 1 0 16k', 'write -P 2 16k 16k', 'write -z 64k 16k');
  await qemuImg('snapshot', '-c', 'old', path);
  const bytes = readFileSync(path);
  const l1At = Number(bytes.readBigUInt64BE(40));
  const l2At = bytes.readUInt32BE(l1At + 4);
  return { path, bytes, l1At, l2At, packAt: bytes.readUInt32BE(l2At + 4), snapshotsAt: bytes.readUInt32BE(68) };
}

async function child(path, parent, format = 'raw') {
  await qemuImg('create', '-f', 'qcow2', '-u', '-b', parent, '-F', format, path, '1M');
  return `qcow2:${path}`;
}

describe('a damaged image', needsQemuTools(), () => {
  test('is refused for what is wrong with its header', async (t) => {
    const { bytes } = await sample(t);
    for (const [at, value, pattern] of [
      [0, 0, /is not a qcow2 image/],
      [7, 1, /version 1 of the qcow format/],
      [23, 22, /clusters have 2\^22 bytes/],
      [24, 1, /larger than 2\^53/],
      [27, 1, /L1 table is too short/],
      [35, 2, /own encryption/],
      [36, 1, /L1 table has \d+ entries/],
      [47, 8, /L1 table cannot lie/],
      [79, 2, /QEMU has marked it/],
      [79, 4, /external file/],
      [79, 8, /two compressions/],
      [78, 1, /unknown feature 8/],
      [104, 2, /unknown compression 2/],
    ])
      await assert.rejects(openBytes(damaged(bytes, [[at, Buffer.of(value)]])), pattern);
    await (await openBytes(damaged(bytes, [[79, Buffer.of(1)]]))).close();
  });

  test('fails the reads that a bad table or pack touches, and says why', async (t) => {
    for (const options of ['compat=1.1', 'compression_type=zstd']) {
      const { bytes, l1At, l2At, packAt } = await sample(t, options);
      for (const [at, value, offset, pattern] of [
        [l1At + 7, 2, 0, /L1 entry for byte 0 makes no sense/],
        [l1At + 3, 1, 0, /L2 entry for byte 0 lies beyond its end/],
        [l2At + 15, 2, CLUSTER_BYTES, /L2 entry for byte 16384 makes no sense/],
        [l2At + 11, 1, CLUSTER_BYTES, /data for byte 16384 lies beyond its end/],
        [packAt, 0xff, 0, /data at byte \d+ cannot be unpacked/],
      ]) {
        const log = captureLog();
        const device = await openBytes(damaged(bytes, [[at, Buffer.of(value)]]));
        await assert.rejects(readBytes(device, offset, 512), /EIO/);
        assert.match(log.join(), pattern);
        if (at >= l2At) assert.deepEqual(await readBytes(device, 64 * KIB, 2), Buffer.alloc(2));
      }
    }
  });

  test('that was cut short does not read as zeroes', async (t) => {
    const path = join(scratchFolder(t), 'cut');
    await qemuImg('create', '-f', 'qcow2', path, '1M');
    await qemuIo(path, 'write 0 1M');
    truncateSync(path, readFileSync(path).length - 512);
    await assert.rejects(contentsOf(`qcow2:${path}`), /EIO/);
    await assert.rejects(
      withDisk(`qcow2:${path}`, (device) => device.dataRanges(0, MIB)),
      /cut short/,
    );
  });

  for (const options of ['compat=0.10', 'compression_type=zstd,extended_l2=on']) {
    test(`gives bytes or a refusal, whatever is overwritten: ${options}`, async (t) => {
      const { bytes, l1At, l2At, packAt, snapshotsAt } = await sample(t, options);
      const near = (start, length) => fc.nat(length).map((distance) => start + distance);
      const places = fc.oneof(near(0, 130), near(l1At, 8), near(l2At, 80), near(packAt, 40), near(snapshotsAt, 70));
      const lengths = fc.oneof(fc.constant(bytes.length), fc.constant(bytes.length), fc.nat(bytes.length));
      const property = fc.asyncProperty(damageAt(places), lengths, fc.boolean(), async (damage, length, isOld) => {
        const log = captureLog();
        const copy = damaged(bytes, damage).subarray(0, length);
        const device = await resultOrRefusal(() => openBytes(copy, isOld ? 'old' : undefined));
        const windowBytes = Math.min(device?.sizeBytes ?? 0, MIB);
        if (windowBytes === 0) return;
        const read = await resultOrRefusal(() => readBytes(device, 0, windowBytes));
        const ranges = await resultOrRefusal(() => device.dataRanges(0, windowBytes));
        for (const line of log) assert.match(line, /^sample is corrupt/);
        if (read === undefined || ranges === undefined) return;
        for (const { offset, length } of ranges) read.fill(0, offset, offset + length);
        assert.ok(read.equals(Buffer.alloc(windowBytes)), 'the map hides data');
      });
      await fc.assert(property, { numRuns: 500 });
    });
  }
});

describe('a parent', needsQemuTools(), () => {
  function folders(t) {
    const outer = scratchFolder(t);
    const inner = join(outer, 'vm');
    mkdirSync(join(inner, 'bases'), { recursive: true });
    writeFileSync(join(outer, 'vm-secret'), SECRET);
    return { outer, inner, secret: join(outer, 'vm-secret') };
  }

  test("outside the image's folder is read only if it is allowed", async (t) => {
    const { outer, inner, secret } = folders(t);
    symlinkSync(secret, join(inner, 'link'));
    symlinkSync(outer, join(inner, 'up'));
    await child(join(inner, 'bases/middle'), '../../vm-secret');
    const parents = [[secret], ['../vm-secret'], ['link'], ['up/vm-secret'], ['bases/middle', 'qcow2']];
    for (const [index, parent] of parents.entries()) {
      const source = await child(join(inner, `top${index}`), ...parent);
      await assert.rejects(contentsOf(source), /vm-secret, which is no file in the folder.*--allow-parent/);
      await assert.rejects(contentsOf(source, { allowParent: [inner] }), /--allow-parent/);
      for (const allowed of [outer, secret])
        assert.ok((await contentsOf(source, { allowParent: [allowed] })).equals(SECRET));
    }
  });

  test('beside a block device is not in a folder of its own', needsRoot(), async (t) => {
    const { inner, secret } = folders(t);
    const neighbour = await loopDevice(t, secret);
    await child(join(inner, 'top'), neighbour);
    truncateSync(join(inner, 'top'), MIB);
    const source = `qcow2:${await loopDevice(t, join(inner, 'top'))}`;
    await assert.rejects(contentsOf(source), /--allow-parent/);
    assert.ok((await contentsOf(source, { allowParent: [neighbour] })).equals(SECRET));
  });

  test('that is stated to be raw stays raw, and no format is guessed', async (t) => {
    const { path, bytes } = await sample(t);
    const source = await child(`${path}.top`, 'sample');
    assert.ok((await contentsOf(source)).subarray(0, bytes.length).equals(bytes));
    const top = readFileSync(`${path}.top`);
    writeFileSync(`${path}.top`, damaged(top, [[top.indexOf('e2792aca', 'hex'), Buffer.of(1)]]));
    await assert.rejects(contentsOf(source), /but not its format.*qemu-img rebase/);
  });

  test('that cannot be had is named', async (t) => {
    const folder = scratchFolder(t);
    await child(join(folder, 'ring'), 'top0', 'qcow2');
    for (const [index, [name, format, pattern]] of [
      ['ring', 'qcow2', /its own ancestor/],
      ['gone', 'raw', /cannot open .*gone, the parent of .*ENOENT/],
      ['ring', 'vdi', /format vdi is neither/],
      ['null-co://', 'raw', /takes for a protocol/],
      ['.', 'raw', /no file in the folder/],
    ].entries())
      await assert.rejects(contentsOf(await child(join(folder, `top${index}`), name, format)), pattern);
  });

  test('that is replaced while in use still gives its own bytes', async (t) => {
    const { inner, secret } = folders(t);
    writeFileSync(join(inner, 'base'), Buffer.alloc(MIB, 5));
    await withDisk(await child(join(inner, 'top'), 'base'), async (device) => {
      renameSync(secret, join(inner, 'base'));
      await device.refresh();
      assert.deepEqual(await readBytes(device, 0, 2), Buffer.of(5, 5));
    });
  });
});

describe('an image in use', needsQemuTools(), () => {
  test("keeps QEMU's writers off itself and its parents", async (t) => {
    const { path } = await sample(t);
    await withDisk(await child(`${path}.top`, 'sample', 'qcow2'), async () => {
      for (const each of [path, `${path}.top`]) await assert.rejects(qemuIo(each, 'write 0 512'), /"write" lock/);
      assert.match(await qemuImg('info', `${path}.top`), /backing file: sample/);
    });
    await qemuIo(path, 'write 0 512');
  });

  test('is lost once a parent is written to behind its locks', async (t) => {
    const { path, bytes } = await sample(t);
    const reading = withDisk(await child(`${path}.top`, 'sample'), async (device) => {
      writeFileSync(path, Buffer.concat([bytes, Buffer.alloc(512)]));
      await assert.rejects(device.refresh(), /sample was changed while in use/);
      await readBytes(device, 0, 512);
    });
    await assert.rejects(reading, /EIO.*sample was changed while in use/);
  });

  test('is lost once its tables change on storage that keeps no trace', async (t) => {
    const { bytes, l2At } = await sample(t);
    const device = await openBytes(bytes);
    assert.deepEqual(await readBytes(device, CLUSTER_BYTES, 1), Buffer.of(2));
    bytes.fill(0, l2At + 8, l2At + 16);
    await sleep(1100);
    await assert.rejects(readBytes(device, CLUSTER_BYTES, 1), /EIO/);
    await assert.rejects(device.refresh(), /sample was changed while in use/);
  });
});
