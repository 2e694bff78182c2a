import assert from 'node:assert/strict';
import { readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { openLayer } from '#dist/gateway/backends/luks/open-luks.js';
import { Cleanup } from '#dist/gateway/cleanup.js';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { passphrasesIn } from '#dist/src/sources/luks/key-sources.js';
import { blockgate, run } from '../../../../scripts/lib/run.js';
import { BufferDevice } from '../../../support/buffer-device.js';
import { cloneImage, createImage, rbd } from '../../../support/ceph.js';
import { damageAt, damaged, resultOrRefusal } from '../../../support/corruption.js';
import { serve } from '../../../support/gateway.js';
import { contentsOf, needsQemuTools, qemuImg, withDisk } from '../../../support/images.js';
import {
  cryptsetup,
  DATA_AT,
  formatLuks,
  keyFileWith,
  luksFile,
  needsCryptsetup,
  QUICK_KEY,
} from '../../../support/luks.js';
import { exercise } from '../../../support/model.js';
import { NbdClient, openInEveryFormat } from '../../../support/nbd-client.js';
import { Cmd, Flag, Wire } from '../../../support/nbd-wire.js';
import { needsCeph } from '../../../support/needs.js';
import { assertDownloads, assertFails } from '../../../support/recovery.js';
import { defer, KIB, MIB, scratchFile, scratchFolder, seededBytes } from '../../../support/scratch.js';

const PLAIN = seededBytes(1, 2 * MIB);

/** Resolves to what the volume must hold afterwards. */
async function exerciseThroughGateway(t, source, keyArgs, before, ...args) {
  const gateway = await serve(t, [source, ...keyArgs, ...args]);
  const [model, clients] = [Buffer.from(before), await openInEveryFormat(t, gateway.socket)];
  assert.ok((await clients[0].read(0, model.length)).equals(model));
  await exercise(clients, model, { rounds: 15 });
  await gateway.stop();
  assert.ok(!model.equals(before));
  return model;
}

describe('what is written through luks:', { ...needsCryptsetup(), concurrency: 2 }, () => {
  for (const keyBits of [256, 512]) {
    test(`is read by QEMU, and the other way round, with ${keyBits} bits`, needsQemuTools(), async (t) => {
      const { path, keyFile, source, keyArgs } = await luksFile(
        t,
        PLAIN.length,
        '--type=luks1',
        `--key-size=${keyBits}`,
        '--offset=4096',
      );
      const [raw, secret] = [
        await scratchFile(t, PLAIN.length, [[0, PLAIN]]),
        `--object=secret,id=key,file=${keyFile}`,
      ];
      const image = `driver=luks,key-secret=key,file.filename=${path}`;
      await qemuImg('convert', secret, '-n', '-f', 'raw', raw, '--target-image-opts', image);
      const model = await exerciseThroughGateway(t, source, keyArgs, PLAIN);
      await qemuImg('convert', secret, '--image-opts', image, '-O', 'raw', raw);
      assert.ok(readFileSync(raw).equals(model));
    });
  }

  for (const sectorBytes of [512, 4096]) {
    test(`is read by cryptsetup, and the other way round, in sectors of ${sectorBytes}`, async (t) => {
      const [path, keyFile] = [await scratchFile(t, PLAIN.length + 2 * DATA_AT, [[0, PLAIN]]), keyFileWith(t)];
      const reencrypt = (...args) =>
        cryptsetup('reencrypt', '--force-offline-reencrypt', `--key-file=${keyFile}`, ...QUICK_KEY, ...args, path);
      await reencrypt('--encrypt', '--reduce-device-size=4M', `--sector-size=${sectorBytes}`);
      const [source, keyArgs] = [`luks:${path}`, ['--key-file', keyFile]];
      const before = await contentsOf(source, { keyFile });
      assert.ok(before.subarray(0, PLAIN.length).equals(PLAIN));
      const model = await exerciseThroughGateway(t, source, keyArgs, before);
      await reencrypt('--decrypt', `--header=${join(scratchFolder(t), 'header')}`);
      assert.ok(readFileSync(path).subarray(0, model.length).equals(model));
    });
  }

  const THROUGH_LIBRBD = `
import os, rados, rbd, sys
name, version, key_file, length = sys.argv[1:]
with rados.Rados(conffile=os.environ['CEPH_CONF']) as cluster, cluster.open_ioctx('rbd') as pool:
    with rbd.Image(pool, name) as image:
        image.encryption_load(int(version) - 1, open(key_file, 'rb').read())
        if length == '0': image.write(sys.stdin.buffer.read(), 0)
        else: sys.stdout.buffer.write(image.read(0, int(length)))`;

  for (const version of [1, 2]) {
    test(`is read by librbd, and the other way round, in a clone with LUKS${version}`, needsCeph(), async (t) => {
      const [parent, keyFile] = [await createImage(t, '24M'), keyFileWith(t, 'plain ascii')];
      const librbd = (image, length, input) =>
        run('/usr/bin/python3', ['-c', THROUGH_LIBRBD, image.slice('rbd/'.length), version, keyFile, length], {
          input,
          encoding: 'buffer',
        });
      await rbd(['encryption', 'format', parent, `luks${version}`, keyFile]);
      await librbd(parent, 0, PLAIN);
      const clone = await cloneImage(t, parent, 'gold');
      const keyArgs = ['--key-file', keyFile];
      const model = await exerciseThroughGateway(t, `luks:rbd:${clone}`, keyArgs, PLAIN, '--cache-mode=writeback');
      assert.ok((await librbd(clone, model.length)).equals(model));
    });
  }

  test('is never a hole, and no discard shows what is in use', async (t) => {
    const { path, source, keyArgs } = await luksFile(t, MIB);
    const client = await NbdClient.open(t, (await serve(t, [source, ...keyArgs, '--detect-zeroes'])).socket);
    assert.deepEqual(await client.status(0, MIB), [[MIB, 0]]);
    const fast = await client.request({ command: Cmd.ZERO, offset: 0, length: MIB, flags: Flag.FAST_ZERO });
    assert.equal(fast.error, Wire.ENOTSUP);
    await client.write(0, Buffer.alloc(MIB));
    await client.trim(0, MIB);
    assert.ok((await client.read(0, MIB)).equals(Buffer.alloc(MIB)));
    assert.ok(!readFileSync(path).subarray(DATA_AT).includes(Buffer.alloc(16)));
  });
});

describe('a LUKS header', { ...needsCryptsetup(), concurrency: 2 }, () => {
  test('is opened by any of its passphrases, by Argon2, and by its second copy', async (t) => {
    const argon = ['--pbkdf=argon2id', '--pbkdf-memory=1024', '--pbkdf-force-iterations=4'];
    const { path, keyFile, source, keyArgs } = await luksFile(t, PLAIN.length, ...argon);
    await blockgate(['vol', 'upload', source, await scratchFile(t, PLAIN.length, [[0, PLAIN]]), ...keyArgs]);
    const binaryKey = keyFileWith(t, Buffer.concat([seededBytes(2, 20_000), Buffer.from('\n')]));
    await cryptsetup('luksAddKey', `--key-file=${keyFile}`, ...QUICK_KEY, path, binaryKey);
    const wrongKey = keyFileWith(t, 'wrong');
    assert.ok((await contentsOf(source, { keyFile: [wrongKey, binaryKey] })).equals(PLAIN));
    writeFileSync(path, Buffer.alloc(4 * KIB), { flag: 'r+' });
    const before = readFileSync(path);
    await assertDownloads(source, PLAIN, ['--key-file', '-'], { input: `${readFileSync(keyFile)}\r\n` });
    await assertDownloads(source, PLAIN, ['--key-file', '-'], { input: readFileSync(binaryKey) });
    assert.ok(readFileSync(path).equals(before), 'a reader repairs nothing');
    await assertFails(['vol', 'info', source, '--key-file', wrongKey], /passphrase from .*key does not unlock/);
  });

  test('is refused, by name, for what would be misread', async (t) => {
    const patch = (at, text) => (path) => writeFileSync(path, damaged(readFileSync(path), [[at, Buffer.from(text)]]));
    for (const [options, change, pattern] of [
      [['--cipher=aes-cbc-essiv:sha256', '--key-size=256'], () => {}, /uses aes-cbc-essiv:sha256 with 256 bits/],
      [['--type=luks1'], patch(0, 'RBDL'), /a clone with a key of its own/],
      [['--type=luks1'], patch(0, 'ext4'), /does not start with a LUKS header/],
      [['--type=luks1'], patch(164, '\x7f'), /many minutes/],
      [['--type=luks1'], patch(212, '\x7f'), /many minutes/],
      [[], (path) => truncateSync(path, DATA_AT), /no data behind it/],
      [[], (path) => cryptsetup('erase', path), /no key slot left/],
      [
        [],
        (path, key) =>
          cryptsetup('reencrypt', '--init-only', '--force-offline-reencrypt', `--key-file=${key}`, ...QUICK_KEY, path),
        /half re-encrypted/,
      ],
    ]) {
      const { path, keyFile, source } = await luksFile(t, MIB, ...options);
      await change(path, keyFile);
      await assert.rejects(contentsOf(source, { keyFile }), pattern);
    }
  });

  test('gives a volume or a refusal, however it is damaged', async (t) => {
    const cleanup = new Cleanup();
    defer(t, () => cleanup.run());
    for (const type of ['luks1', 'luks2']) {
      const { path, keyFile } = await luksFile(t, 4 * KIB, `--type=${type}`);
      const [bytes, passphrases] = [readFileSync(path), await passphrasesIn([keyFile], cleanup)];
      const isRounds = (at) => at >= 157 && (at < 168 || (at >= 205 && at < 216));
      const survives = (damage) =>
        resultOrRefusal(async () => {
          const context = { passphrases, noteProgress() {} };
          const device = await openLayer(new BufferDevice(damaged(bytes, damage)), { label: 'sample' }, context);
          assert.equal((await readBytes(device, 0, device.sizeBytes)).length, device.sizeBytes);
          await device.close();
        });
      // Any number of rounds below the limit is in order, and only slow.
      const position = fc.oneof(fc.nat(260), fc.nat(20 * KIB)).filter((at) => !isRounds(at));
      await fc.assert(fc.asyncProperty(damageAt(position), survives), { numRuns: 40 });
    }
  });

  test('that arrives after its passphrase was wiped is refused, and ends nothing', async (t) => {
    const [{ path, keyFile }, cleanup] = [await luksFile(t, MIB), new Cleanup()];
    // Large enough that nothing else would take its place in memory.
    const passphrases = await passphrasesIn([keyFileWith(t, Buffer.alloc(40 * KIB, 1)), keyFile], cleanup);
    const context = { passphrases, noteProgress() {} };
    const opening = openLayer(new BufferDevice(readFileSync(path)), { label: 'sample' }, context);
    await cleanup.run();
    await assert.rejects(opening, /does not unlock sample/);
  });

  test('may get new passphrases while in use, but a new key fails all I/O', async (t) => {
    const { path, keyFile, source } = await luksFile(t, MIB);
    const using = withDisk(
      source,
      async (device) => {
        const before = await readBytes(device, 0, 4 * KIB);
        await cryptsetup('luksChangeKey', `--key-file=${keyFile}`, ...QUICK_KEY, path, keyFileWith(t, 'new'));
        truncateSync(path, statSync(path).size + MIB);
        await device.refresh();
        assert.equal(device.sizeBytes, 2 * MIB);
        assert.deepEqual(await readBytes(device, 0, 4 * KIB), before);
        await formatLuks(path, keyFile);
        await sleep(1100);
        await readBytes(device, 0, 4 * KIB);
      },
      { keyFile },
    );
    await assert.rejects(using, /cannot read 4096 bytes.*formatted or encrypted anew/);
  });
});
