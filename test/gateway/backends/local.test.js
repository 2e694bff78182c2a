import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { attemptBlockgate, run } from '../../../scripts/lib/run.js';
import { serve } from '../../support/gateway.js';
import { exercise } from '../../support/model.js';
import { NbdClient, openInEveryFormat } from '../../support/nbd-client.js';
import { Cmd, Wire } from '../../support/nbd-wire.js';
import { needsRoot } from '../../support/needs.js';
import { withPageSize } from '../../support/other-hosts.js';
import { defer, KIB, loopDevice, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

async function mountTmpfs(t, size) {
  const folder = scratchFolder(t);
  await run('mount', ['-t', 'tmpfs', '-o', `size=${size}`, 'none', folder]);
  defer(t, () => run('umount', [folder]));
  return folder;
}

const CASES = {
  'a file of odd size': { sizeBytes: 16 * MIB + 123 },
  'a file, without io_uring': { env: { BLOCKGATE_NO_IO_URING: '1' } },
  'a file, direct': { args: ['--direct'] },
  'a file of whole sectors, direct, without io_uring': {
    sizeBytes: 16 * MIB + 512,
    args: ['--direct'],
    env: { BLOCKGATE_NO_IO_URING: '1' },
  },
  'a file, detecting zeroes': { args: ['--detect-zeroes'] },
  'a loop device': { loop: [] },
  'a loop device, with pages of 64 KiB': { loop: [], pageBytes: 64 * KIB },
  'a loop device with 4 KiB sectors, direct': { loop: ['--sector-size=4096'], args: ['--direct'] },
};

for (const [name, { sizeBytes = 16 * MIB, args = [], pageBytes, loop }] of Object.entries(CASES)) {
  test(`${name} agrees with a byte array`, loop ? needsRoot() : {}, async (t) => {
    const model = seededBytes(name, sizeBytes).fill(0, 8 * MIB);
    const path = await scratchFile(t, sizeBytes, [[0, model.subarray(0, 8 * MIB)]]);
    const gateway = await serve(t, [loop ? await loopDevice(t, path, loop) : path, ...args], {
      env: pageBytes && withPageSize(pageBytes),
    });
    await exercise(await openInEveryFormat(t, gateway.socket), model);
    await gateway.stop();
    assert.ok(readFileSync(path).equals(model));
  });
}

test('trimming a loop device frees the space behind it', needsRoot(), async (t) => {
  const path = await scratchFile(t, 8 * MIB, [[0, seededBytes(1, 8 * MIB)]]);
  const client = await NbdClient.open(t, (await serve(t, [await loopDevice(t, path)])).socket);
  await client.trim(100, 8 * MIB - 200);
  assert.ok(statSync(path).blocks * 512 < MIB);
});

test('a volume of 2^53 bytes works to its last byte', needsRoot(), async (t) => {
  const path = join(await mountTmpfs(t, '8M'), 'huge');
  await run('truncate', ['--size', 2n ** 53n, path]);
  const client = await NbdClient.open(t, (await serve(t, [path])).socket, { format: 'extended' });
  assert.equal(client.sizeBytes, 2 ** 53);
  await client.write(2 ** 53 - 3, Buffer.from('end'));
  assert.equal(await run('tail', ['--bytes=3', path]), 'end');
  assert.equal(String(await client.read(2 ** 53 - 1, 1)), 'd');
  assert.deepEqual(await client.status(0, 2 ** 53), [
    [2 ** 53 - 4096, 3],
    [4096, 0],
  ]);
  assert.equal((await client.request({ command: Cmd.READ, offset: 2 ** 53 - 1, length: 2 })).error, Wire.EINVAL);
});

test('a full filesystem gives ENOSPC, and what was written stays', needsRoot(), async (t) => {
  const path = join(await mountTmpfs(t, '1M'), 'disk');
  await run('truncate', ['--size=8M', path]);
  const client = await NbdClient.open(t, (await serve(t, [path])).socket);
  await client.write(0, Buffer.from('kept'));
  await assert.rejects(client.write(MIB, Buffer.alloc(2 * MIB, 1)), { error: Wire.ENOSPC });
  assert.equal(String(await client.read(0, 4)), 'kept');
});

test('once the kernel has lost writes, every flush fails and so does the exit', needsRoot(), async (t) => {
  const path = join(await mountTmpfs(t, '1M'), 'disk');
  await run('truncate', ['--size=8M', path]);
  const gateway = await serve(t, [await loopDevice(t, path)]);
  const client = await NbdClient.open(t, gateway.socket);
  await client.write(0, Buffer.alloc(4 * MIB, 1));
  for (let count = 0; count < 3; count++) await assert.rejects(client.flush());
  assert.equal(await gateway.kill('SIGTERM'), 1);
  assert.match(gateway.log, /may have lost writes/);
});

test('a mounted device is refused for writing, by name, and served for reading', needsRoot(), async (t) => {
  const device = await loopDevice(t, await scratchFile(t, 16 * MIB));
  const mountPoint = join(scratchFolder(t), 'mounted');
  mkdirSync(mountPoint);
  await run('mkfs.ext4', ['-q', device]);
  await run('mount', [device, mountPoint]);
  defer(t, () => run('umount', [mountPoint]));
  const { status, stderr } = await attemptBlockgate(['serve', device, '--listen', '127.0.0.1:0']);
  assert.equal(status, 1);
  assert.match(stderr, new RegExp(`is mounted on ${mountPoint}.*--read-only`));
  const client = await NbdClient.open(t, (await serve(t, [device, '--read-only'])).socket);
  assert.equal((await client.read(1080, 2)).readUInt16LE(), 0xef53);
});

test('a file has one writer, and is served without any Ceph library', async (t) => {
  const path = await scratchFile(t, MIB);
  const gateway = await serve(t, [path]);
  await (await NbdClient.open(t, gateway.socket)).read(0, 1);
  assert.doesNotMatch(readFileSync(`/proc/${gateway.child.pid}/maps`, 'utf8'), /librados|librbd/);
  const { status, stderr } = await attemptBlockgate(['serve', path, '--listen', '127.0.0.1:0']);
  assert.equal(status, 1);
  assert.match(stderr, /it is in use/);
});
