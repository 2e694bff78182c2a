/** Files and block devices that change underneath, or that another program wants. */

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { constants } from 'node:fs';
import { test } from 'node:test';
import { openLocal } from '#dist/gateway/backends/local/open-local.js';
import { FileSpace } from '#dist/gateway/backends/local/space.js';
import { completed, flushDevice, readBytes, writeBytes } from '#dist/gateway/io/device-io.js';
import { SocketTransport } from '#dist/gateway/io/transport.js';
import { BlockingCalls } from '#dist/native/blocking-calls.js';
import { Errno } from '#dist/native/errors.js';
import { tryLockByte } from '#dist/native/file-lock.js';
import { HeldFile } from '#dist/native/held-file.js';
import { IoUring } from '#dist/native/io-uring.js';
import { libc, NONBLOCK, Seek } from '#dist/native/libc.js';
import { attempt, eventually, run } from '../../../scripts/lib/run.js';
import { stallableFile } from '../../support/filesystems.js';
import { needs, needsPrograms, needsRoot } from '../../support/needs.js';
import { defer, KIB, loopDevice, MIB, scratchFile, seededBytes } from '../../support/scratch.js';

async function open(t, path, { readOnly = false, context } = {}) {
  const device = await openLocal({ kind: 'local', path, readOnly }, context);
  defer(t, () => device.close().catch(() => {}));
  return device;
}

const filledFile = (t) => scratchFile(t, MIB, [[0, seededBytes('old', MIB)]]);
const replace = (path) => {
  fs.writeFileSync(`${path}.new`, 'new');
  fs.renameSync(`${path}.new`, path);
};

for (const [how, remove] of [
  ['deleted', fs.unlinkSync],
  ['replaced', replace],
]) {
  test(`once a file is ${how}, its writer is lost and its reader keeps the old bytes`, async (t) => {
    const path = await filledFile(t);
    const losses = [];
    const writer = await open(t, path, { context: { onLost: (error) => losses.push(error.message) } });
    const reader = await open(t, path, { readOnly: true });
    await writeBytes(writer, 0, Buffer.from('mine'));
    remove(path);
    await assert.rejects(flushDevice(writer), { errno: Errno.EIO });
    await assert.rejects(writeBytes(writer, 0, Buffer.from('more')), { errno: Errno.EIO });
    await assert.rejects(writer.refresh(), /deleted or replaced/);
    assert.equal(losses.length, 1);
    await writer.close();
    await assert.rejects(readBytes(writer, 0, 4), { errno: Errno.EIO });
    assert.equal(String(await readBytes(reader, 0, 4)), 'mine');
  });
}

test('a renamed file is still written, and closing a deleted one fails only if it loses writes', async (t) => {
  for (const isFlushed of [true, false]) {
    const path = await filledFile(t);
    const device = await open(t, path);
    fs.renameSync(path, `${path}.moved`);
    await writeBytes(device, 0, Buffer.from('mine'));
    if (isFlushed) await flushDevice(device);
    assert.equal(fs.readFileSync(`${path}.moved`).toString('latin1', 0, 4), 'mine');
    fs.unlinkSync(`${path}.moved`);
    await (isFlushed ? device.close() : assert.rejects(device.close(), /deleted or replaced/));
  }
});

test('a file that is cut short gives errors, and no write grows it again', async (t) => {
  const path = await filledFile(t);
  const device = await open(t, path);
  await writeBytes(device, 600 * KIB, Buffer.from('cut off'));
  fs.truncateSync(path, 100_000);
  await assert.rejects(flushDevice(device), { errno: Errno.EIO });
  await assert.rejects(writeBytes(device, MIB - 4, Buffer.from('last')), { errno: Errno.EIO });
  await assert.rejects(
    completed('zero', (done) => device.zero(512 * KIB, 4096, 0, done)),
    { errno: Errno.EIO },
  );
  await assert.rejects(readBytes(device, 99_999, 2), { errno: Errno.EIO });
  assert.deepEqual(await device.dataRanges(0, MIB, 1), [{ offset: 0, length: MIB }]);
  assert.equal(fs.statSync(path).size, 100_000);
  await writeBytes(device, 0, Buffer.from('inside'));
  await flushDevice(device);
});

test('a block device that shrinks gives errors, and one that is left without bytes is lost', needsRoot(), async (t) => {
  const path = await filledFile(t);
  const loop = await loopDevice(t, path);
  const device = await open(t, loop);
  const shrinkTo = (sizeBytes) => {
    fs.truncateSync(path, sizeBytes);
    return run('losetup', ['--set-capacity', loop]);
  };
  await readBytes(device, 0, MIB);
  await writeBytes(device, 600 * KIB, Buffer.alloc(4096));
  await shrinkTo(512 * KIB);
  await assert.rejects(flushDevice(device), { errno: Errno.EIO });
  await assert.rejects(readBytes(device, 508 * KIB, 8 * KIB));
  await assert.rejects(writeBytes(device, 600 * KIB, Buffer.alloc(4096)));
  await shrinkTo(0);
  await assert.rejects(device.refresh(), /was detached/);
});

test('pages that were lent are read again if they were dropped, and never from a closed file', async (t) => {
  const path = await filledFile(t);
  const device = await open(t, path);
  const sockets = new Int32Array(2);
  assert.equal(libc.socketpair(1, 1 | NONBLOCK, 0, sockets), 0);
  defer(t, () => sockets.forEach((fd) => void libc.close(fd)));
  const transport = new SocketTransport(sockets[0]);
  let ticket;
  const borrower = { takesFiles: true, takeFile: (given) => (ticket = given), complete() {} };
  if (!device.lend(0, 64 * KIB, borrower)) return t.skip('the temporary folder is on a filesystem that lends nothing');
  await completed('zero', (done) => device.zero(0, MIB, 0, done));
  assert.equal(transport.sendFile(ticket, 0, 64 * KIB), -Errno.EAGAIN);
  await eventually('the pages', () => transport.sendFile(ticket, 0, 4096) === 4096);
  await device.close();
  await open(t, await filledFile(t));
  assert.equal(transport.sendFile(ticket, 0, 4096), -Errno.EIO);
});

test('holes are believed only of a filesystem that is known to find all data', needsRoot(), async (t) => {
  const { path } = await stallableFile(t, await scratchFile(t, MIB));
  assert.deepEqual(await (await open(t, path, { readOnly: true })).dataRanges(0, MIB), [{ offset: 0, length: MIB }]);
});

test('a flush does not wait for a queue of trims, and none of them fails', async (t) => {
  const device = await open(t, await filledFile(t));
  const { syscall } = BlockingCalls.prototype;
  let letTrimsGo;
  const trimsMayGo = new Promise((resolve) => (letTrimsGo = resolve));
  t.mock.method(BlockingCalls.prototype, 'syscall', function (call, ...args) {
    if (call !== libc.fallocate) return syscall.call(this, call, ...args);
    return this.run(() => trimsMayGo).then(() => syscall.call(this, call, ...args));
  });
  const trim = (_, index) => completed('trim', (done) => device.trim(index * 4096, 4096, done));
  const trims = Array.from({ length: 256 }, trim);
  await flushDevice(device);
  letTrimsGo();
  await Promise.all(trims);
  assert.deepEqual(await device.dataRanges(0, MIB), []);
});

const probeRing = IoUring.create(1);
probeRing?.close();

test('what io_uring gives up on is tried again', needs('io_uring', probeRing), async (t) => {
  const path = await scratchFile(t, MIB);
  const device = await open(t, path);
  const { prepare, reap } = IoUring.prototype;
  const refusals = [Errno.EAGAIN, Errno.ECANCELED, Errno.EAGAIN];
  t.mock.method(IoUring.prototype, 'prepare', function (opcode, start, _fd, ...rest) {
    prepare.call(this, opcode, start, -1, ...rest);
  });
  t.mock.method(IoUring.prototype, 'reap', function (queue) {
    reap.call(this, { finished: (tag) => queue.finished(tag, -refusals.pop()) });
  });
  assert.deepEqual(await readBytes(device, 512 * KIB, 4096), Buffer.alloc(4096));
  await writeBytes(device, 0, Buffer.from('one'));
  await writeBytes(device, 3, Buffer.from('two'));
  assert.equal(fs.readFileSync(path).toString('latin1', 0, 6), 'onetwo');
  assert.ok(refusals.length < 3);
});

const qemuIo = (path, ...args) => attempt('qemu-io', ['-f', 'raw', ...args, path]);

test("QEMU's writer keeps ours out but not our reader", needsPrograms('qemu-io'), async (t) => {
  const path = await filledFile(t);
  const qemu = spawn('qemu-io', ['-f', 'raw', path]);
  const closed = once(qemu, 'close');
  defer(t, () => qemu.kill());
  await once(qemu.stdout, 'data');
  await assert.rejects(open(t, path), { errno: Errno.EBUSY, message: /QEMU/ });
  assert.deepEqual(await readBytes(await open(t, path, { readOnly: true }), 0, 16), seededBytes('old', 16));
  qemu.stdin.end();
  await closed;
  await open(t, path);
});

test("our writer keeps QEMU's writers out, and our reader nobody", needsPrograms('qemu-img', 'qemu-io'), async (t) => {
  const path = await filledFile(t);
  await open(t, path, { readOnly: true });
  assert.equal((await qemuIo(path, '-c', 'write 0 512')).status, 0);
  await open(t, path);
  assert.match((await qemuIo(path, '-c', 'write 0 512')).stderr, /Failed to get "write" lock/);
  assert.match((await attempt('qemu-img', ['create', '-f', 'raw', path, '1k'])).stderr, /Failed to get .* lock/);
  assert.equal((await qemuIo(path, '-r', '-c', 'read 0 512')).status, 0);
});

test("the writer's own lock byte counts in both directions", async (t) => {
  const path = await filledFile(t);
  const writerByte = 2n ** 62n + 1n;
  const device = await open(t, path);
  const fd = fs.openSync(path, 'r+');
  defer(t, () => fs.closeSync(fd));
  assert.equal(tryLockByte(fd, writerByte, 'exclusive'), false);
  await device.close();
  assert.equal(tryLockByte(fd, writerByte, 'exclusive'), true);
  await assert.rejects(open(t, path), { errno: Errno.EBUSY });
});

test('data that is punched while it is being mapped leaves the map on the grid of sectors', async (t) => {
  const path = await scratchFile(t, MIB, [[MIB / 2, Buffer.alloc(MIB / 2, 1)]]);
  const file = await HeldFile.open(path, constants.O_RDWR);
  defer(t, () => file.close());
  const syscall = async (call, offset, whence) => {
    if (whence === Seek.HOLE) await new FileSpace(file, true).trim({ offset: 0, length: MIB });
    return file.syscall(call, offset, whence);
  };
  const ranges = await new FileSpace({ syscall }, true).dataRanges({ offset: 0, length: MIB }, Infinity);
  assert.deepEqual(ranges, [{ offset: MIB / 2, length: 4096 }]);
});
