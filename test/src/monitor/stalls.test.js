import assert from 'node:assert/strict';
import { rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { blockgate, eventually, ROOT } from '../../../scripts/lib/run.js';
import { createImage } from '../../support/ceph.js';
import { mountPoint, needsFuse, openFile, readAt, writeAt } from '../../support/mount.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph } from '../../support/needs.js';
import { defer, MIB, scratchFolder } from '../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../support/service.js';
import { smallFilesystem } from '../../support/small-filesystem.js';

const reasonsOf = async (gateway) => (await gateway.json('/health')).reasons.map(({ reason }) => reason).join('; ');
const codesOf = (gateway, pages) => Promise.all(pages.map(async (page) => (await gateway.fetch(page)).status));

describe('what the operator is told', { concurrency: true }, () => {
  test(
    'requests that a frozen disk holds, over NBD and FUSE, and a stop that waits for them',
    needsFuse(),
    async (t) => {
      const disk = await smallFilesystem(t);
      const exports = { a: join(disk.folder, 'a.img'), b: join(disk.folder, 'b.img') };
      for (const path of Object.values(exports)) writeFileSync(path, Buffer.alloc(MIB));
      const mount = mountPoint(t);
      const gateway = await serveConfig(t, scratchFolder(t), { exports, mount });
      const client = await NbdClient.open(t, gateway.socket, { name: 'a' });
      const file = await openFile(t, join(mount, 'b', 'disk'));
      await disk.freeze();
      const writes = [writeAt(file, 0, Buffer.from('fuse'))];
      await gateway.waitForLog(/export \\"b\\" is stalled/);
      writes.push(client.write(0, Buffer.from('nbd')));
      const answered = Promise.allSettled(writes);
      await gateway.waitForLog(/export \\"a\\" is stalled/);
      assert.match(await reasonsOf(gateway), /the export "a" is stalled/);
      assert.match(await (await gateway.fetch('/metrics')).text(), /^blockgate_stalled_seconds\{export="b"\} [1-9]/m);
      assert.match(await blockgate(['status', '--http', gateway.http]), /^a +stalled /m);
      gateway.child.kill('SIGTERM');
      await gateway.waitForLog(/the stop is waiting for .*file:\S+a\.img/);
      assert.deepEqual(await codesOf(gateway, ['/ready', '/ready/a']), [503, 503]);
      await disk.thaw();
      assert.equal((await answered)[1].status, 'fulfilled');
      assert.equal(await gateway.exited, 0);
      assert.match(gateway.log, /export \\"a\\" is no longer stalled/);
    },
  );

  test('a worker whose loop stands still', async (t) => {
    const folder = folderWithDisks(t, ['a']);
    const hold = join(folder, 'hold');
    const options = { env: { HOLD_WORKERS: hold }, nodeArgs: ['--require', `${ROOT}test/support/hold-worker.cjs`] };
    const gateway = await serveConfig(t, folder, { exports: { a: 'a.img' } }, options);
    defer(t, () => rmSync(hold, { force: true }));
    writeFileSync(hold, '');
    await gateway.waitForLog(/is stalled: its worker thread has not answered/);
    assert.match(await reasonsOf(gateway), /"a" is stalled: its worker/);
    rmSync(hold);
    await gateway.waitForLog(/no longer stalled/);
  });

  test('failed requests, in few lines that account for all of them', async (t) => {
    const folder = folderWithDisks(t, ['a']);
    const gateway = await serveConfig(t, folder, { exports: { a: 'a.img' } });
    const client = await NbdClient.open(t, gateway.socket);
    for (let count = 0; count < 200; count++) await assert.rejects(client.read(8 * MIB, 512));
    truncateSync(join(folder, 'a.img'), 4096);
    await assert.rejects(client.read(MIB, 4096));
    await gateway.stop();
    const lines = gateway.log
      .trim()
      .split('\n')
      .map(JSON.parse)
      .filter(({ leftOut }) => leftOut !== undefined);
    assert.match(lines[0].msg, /the export "a" refused a read of 512 bytes at offset 8388608: .*ends beyond/);
    assert.ok(lines.some(({ msg }) => /"a" failed a read of 4096 bytes at offset 1048576: .*EIO/.test(msg)));
    assert.equal(
      lines.reduce((sum, { leftOut }) => sum + 1 + leftOut, 0),
      201,
    );
    assert.ok(lines.length < 50);
  });

  test('a failed read of a mounted file', needsFuse(), async (t) => {
    const [folder, mount] = [folderWithDisks(t, ['a']), mountPoint(t)];
    const gateway = await serveConfig(t, folder, { exports: { a: 'a.img' }, mount, workers: 1 });
    const file = await openFile(t, join(mount, 'a', 'disk'));
    truncateSync(join(folder, 'a.img'), 4096);
    await assert.rejects(readAt(file, MIB, 4096));
    await gateway.waitForLog(/failed a read of 4096 bytes at offset 1048576/);
  });

  test('/ready knows single volumes, pools and their members', async (t) => {
    const folder = folderWithDisks(t, ['a', 'b c']);
    const gateway = await serveConfig(t, folder, { exports: { a: 'a.img' }, pools: { p: './' } });
    const pages = [
      '/ready',
      '/ready/a',
      '/ready/p',
      '/ready/p/b%20c.img',
      '/ready/p/none',
      '/ready/none',
      '/ready/%zz',
    ];
    assert.deepEqual(await codesOf(gateway, pages), [200, 200, 200, 200, 404, 404, 404]);
  });

  test('/ready answers 503 on a standby, and on a gateway that was fenced', needsCeph(), async (t) => {
    const source = `rbd:${await createImage(t, '4M')}`;
    const active = await serveConfig(t, scratchFolder(t), { exports: { a: source } });
    const config = { exports: { a: source, b: 'b.img' }, standby: true };
    const standby = await serveConfig(t, folderWithDisks(t, ['b']), config);
    assert.deepEqual(await codesOf(standby, ['/ready', '/ready/a', '/ready/b']), [503, 503, 200]);
    assert.match((await standby.json('/ready')).reasons.join(), /"a" is standing by/);
    const client = await NbdClient.open(t, active.socket);
    standby.child.kill('SIGUSR2');
    await eventually('the takeover', async () => (await standby.json('/ready')).ready);
    await assert.rejects(client.write(0, Buffer.from('late')));
    await eventually('the loss', async () => (await active.fetch('/ready/a')).status === 503);
  });
});
