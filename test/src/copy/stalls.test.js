/** Commands give up on storage that has stalled, and only on that. */
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { Errno } from '#dist/native/errors.js';
import { viewOf } from '#dist/native/ffi.js';
import { copyDevice } from '#dist/src/copy/copy-device.js';
import { Watchdog } from '#dist/src/copy/watchdog.js';
import { useWatched } from '#dist/src/copy/watched-device.js';
import { BLOCKGATE, eventually, run } from '../../../scripts/lib/run.js';
import { BufferDevice } from '../../support/buffer-device.js';
import { needsRoot } from '../../support/needs.js';
import { defer, loopDevice, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

const SPEC = { kind: 'rbd', pool: 'pool', namespace: '', image: 'disk' };
const PATIENCE_MS = 1000;
const STALL = { errno: Errno.ETIMEDOUT, message: /cannot read \d+ bytes at 0: .*rbd:pool\/disk does not answer/ };

/** It keeps back the read of its first byte until `resume` is called. */
class StallingDevice extends BufferDevice {
  events = [];

  read(offset, length, address, done) {
    if (offset > 0) return super.read(offset, length, address, done);
    this.lent = viewOf(address, length).fill('lent');
    this.resume = () => super.read(offset, length, address, done);
  }

  async close() {
    this.events.push('closed');
  }

  use(work) {
    return useWatched(this, SPEC, work, async () => this.events.push('released'), PATIENCE_MS);
  }
}

describe('stalls', { concurrency: true }, () => {
  for (const [what, work] of Object.entries({
    'a copy': (device) => copyDevice(device, new BufferDevice(Buffer.alloc(8 * MIB)), { targetIsZero: true }),
    'a plain read': (device) => readBytes(device, 0, 2 * MIB),
  })) {
    test(`${what} fails, and frees nothing until the device has answered`, async () => {
      const device = new StallingDevice(seededBytes('disk', 8 * MIB));
      await assert.rejects(device.use(work), STALL);
      const other = new BufferDevice(Buffer.alloc(2 * MIB, 'other'));
      await Promise.all(Array.from({ length: 32 }, () => readBytes(other, 0, 2 * MIB)));
      assert.ok(device.lent.equals(Buffer.alloc(2 * MIB, 'lent')));
      assert.deepEqual(device.events, []);
      device.resume();
      await eventually('the release', () => device.events.length === 2);
      assert.deepEqual(device.events, ['closed', 'released']);
    });
  }

  test('a user that takes its time is no stall', async () => {
    const device = new StallingDevice(Buffer.alloc(MIB));
    await device.use(async (watched) => {
      await readBytes(watched, 1, 1);
      await sleep(3 * PATIENCE_MS);
      await readBytes(watched, 1, 1);
    });
    assert.deepEqual(device.events, ['closed', 'released']);
  });

  test('a long request lasts as long as there is evidence of progress', async () => {
    let steps = 0;
    const watchdog = new Watchdog('it', { patienceMs: PATIENCE_MS, evidence: async () => Math.min(++steps, 100) });
    await assert.rejects(watchdog.unlessStalled(watchdog.watch('flush', new Promise(() => {}))), /cannot flush/);
    assert.ok(steps > 100);
  });

  test('a copy keeps little unflushed on a device that is slow to flush', async () => {
    const target = new BufferDevice(Buffer.alloc(96 * MIB));
    let [unflushedBytes, mostBytes] = [0, 0];
    target.write = (_offset, length, _address, done) => {
      unflushedBytes += length;
      done.complete(0);
    };
    target.flush = (done) => {
      [mostBytes, unflushedBytes] = [Math.max(mostBytes, unflushedBytes), 0];
      setTimeout(() => done.complete(0), 2100);
    };
    await copyDevice(new BufferDevice(Buffer.alloc(96 * MIB, 1)), target, { targetIsZero: true });
    assert.ok(mostBytes <= 48 * MIB, `${mostBytes} bytes in one flush`);
  });

  test('a download to a frozen filesystem says what it waited for', needsRoot(), async (t) => {
    const [disk, folder] = [await loopDevice(t, await scratchFile(t, 16 * MIB)), scratchFolder(t)];
    await run('mkfs.ext4', ['-q', disk]);
    await run('mount', [disk, folder]);
    defer(t, () => run('umount', [folder]));
    const args = [BLOCKGATE, 'vol', 'download', await scratchFile(t, MIB), join(folder, 'copy')];
    await run('fsfreeze', ['--freeze', folder]);
    const child = spawn(process.execPath, args, { stdio: ['ignore', 'ignore', 'pipe'] });
    // The kernel keeps the process until the filesystem thaws.
    const exit = new Promise((resolve) => child.on('exit', resolve));
    let stderr = '';
    child.stderr.on('data', (chunk) => {
      stderr += chunk;
    });
    await eventually('a complaint', () => stderr.endsWith('\n'), 120_000).finally(() =>
      run('fsfreeze', ['--unfreeze', folder]),
    );
    assert.equal(await exit, 1);
    assert.match(stderr, /cannot create \S+copy.partial: the filesystem of \S+ does not answer/);
  });
});
