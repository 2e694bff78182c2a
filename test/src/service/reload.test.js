import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { eventually } from '../../../scripts/lib/run.js';
import { createKeyFile } from '../../../scripts/lib/tls.js';
import { createImage, rbd } from '../../support/ceph.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph } from '../../support/needs.js';
import { defer, KIB, seededBytes } from '../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../support/service.js';

const opener = (t, gateway) => (name) => NbdClient.open(t, gateway.socket, { name });

test('20 reloads, one of them broken, cause fio with verification no error', needsCeph(), async (t) => {
  const folder = folderWithDisks(t, ['file', 'x0', 'x1']);
  const image = await createImage(t, '4M');
  const configFor = (round) => ({
    socket: ['nbd.sock', `extra${round % 3}.sock`],
    tls: 'on',
    'tls-psk': createKeyFile(folder, ['alice']),
    exports: {
      file: { source: 'file.img', 'max-iops': round % 2 ? 2000 : 0, 'single-writer': round % 3 === 0 },
      image: { source: `rbd:${image}`, 'cache-mode': 'writeback', allow: ['unix', `192.0.2.${round}`] },
      [`extra${round}`]: `x${round % 2}.img`,
    },
  });
  const gateway = await serveConfig(t, folder, configFor(0));
  const job = '--ioengine=nbd --rw=randwrite --bsrange=4k-64k --iodepth=8 --verify=crc32c --verify_backlog=32';
  const endless = '--verify_fatal=1 --time_based --runtime=600 --output-format=json --output=fio.json';
  const jobs = ['file', 'image'].flatMap((name) => [`--name=${name}`, `--uri=${gateway.uri(name)}`]);
  const fio = spawn('fio', [...`${job} ${endless}`.split(' '), ...jobs], { cwd: folder, stdio: 'ignore' });
  const ended = once(fio, 'close');
  defer(t, () => fio.kill() && ended);

  const verifiedReads = async () =>
    (await gateway.json('/status')).exports.slice(0, 2).map((each) => each.operations.read.requests);
  async function progress() {
    const before = await verifiedReads();
    const hasAdvanced = async () => (await verifiedReads()).every((count, index) => count > before[index]);
    await eventually('fio to verify more', async () => fio.exitCode !== null || (await hasAdvanced()));
    assert.equal(fio.exitCode, null, gateway.log);
  }
  for (let round = 1; round <= 20; round++) {
    await progress();
    if (round === 10) assert.match(await gateway.reload('exports:\n  file: [oops'), /reload failed/);
    else assert.equal(await gateway.reload(configFor(round)), 'reloaded');
    await (await opener(t, gateway)(`extra${round === 10 ? 9 : round}`)).disconnect();
  }
  await progress();
  fio.kill('SIGINT');
  await ended;
  const report = JSON.parse(readFileSync(join(folder, 'fio.json'), 'utf8').replace(/^[^{]*/, ''));
  assert.deepEqual(
    report.jobs.map(({ error }) => error),
    [0, 0],
  );
  assert.doesNotMatch(gateway.log, /draining a client/);
});

test('a reload adds, changes and drains exports, and touches no other client', async (t) => {
  const folder = folderWithDisks(t, ['kept', 'gone', 'frozen', 'moved', 'new']);
  const exports = { kept: 'kept.img', gone: 'gone.img', frozen: 'frozen.img', moved: 'moved.img' };
  const gateway = await serveConfig(t, folder, { exports });
  const open = opener(t, gateway);
  const [kept, gone, frozen, moved] = await Promise.all(Object.keys(exports).map(open));
  await moved.write(0, Buffer.from('old'));
  const changed = {
    kept: 'kept.img',
    frozen: { source: 'frozen.img', 'read-only': true },
    moved: 'new.img',
    added: 'moved.img',
  };
  assert.equal(await gateway.reload({ exports: changed }), 'reloaded');
  await Promise.all([gone.closed, frozen.closed, moved.closed]);
  await kept.write(0, Buffer.from('still here'));
  await assert.rejects(open('gone'), /no export named/);
  await assert.rejects((await open('frozen')).write(0, Buffer.from('x')), { error: 1 });
  assert.deepEqual(await (await open('moved')).read(0, 3), Buffer.alloc(3));
  assert.equal(`${await (await open('added')).read(0, 3)}`, 'old');
  assert.deepEqual(
    (await gateway.json('/status')).exports.map(({ name }) => name),
    Object.keys(changed),
  );
});

test('a reload that fails at any step changes nothing, and shows in the health until one succeeds', async (t) => {
  const folder = folderWithDisks(t, ['a', 'b']);
  const good = { exports: { a: 'a.img' } };
  const gateway = await serveConfig(t, folder, good);
  const client = await opener(t, gateway)('a');
  const reasons = async () => (await gateway.json('/health')).reasons.map(({ reason }) => reason).join();
  for (const [config, cause] of [
    ['', /nothing to serve/],
    [{ exports: { b: 'b.img', c: 'missing.img' } }, /missing\.img/],
    [{ exports: { b: 'b.img' }, 'tls-certificates': '.' }, /server-cert\.pem/],
    [
      { exports: { b: 'b.img' }, listen: `127.0.0.1:${gateway.port}`, socket: ['new.sock', 'none/x.sock'] },
      /cannot listen/,
    ],
  ]) {
    assert.match(await gateway.reload(config), cause);
    assert.match(await reasons(), cause);
    await client.read(0, 1);
    await assert.rejects(opener(t, gateway)('b'), /no export named/);
  }
  assert.ok(!existsSync(join(folder, 'new.sock')));
  await gateway.reload(good);
  assert.doesNotMatch(await reasons(), /reload/);
});

test('a port moves to another address and back, under a client that stays', async (t) => {
  const exports = { a: 'a.img' };
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), { exports });
  const client = await NbdClient.open(t, gateway.from('127.0.0.1'));
  const { port } = gateway;
  assert.equal(await gateway.reload({ exports, listen: `127.0.0.1:${port}` }), 'reloaded');
  assert.match(await gateway.reload({ exports, listen: `127.0.0.2:${port}`, socket: 'none/x.sock' }), /cannot listen/);
  await NbdClient.open(t, { host: '127.0.0.1', port });
  assert.equal(await gateway.reload({ exports, listen: `127.0.0.2:${port}` }), 'reloaded');
  await NbdClient.open(t, { host: '127.0.0.2', port });
  await client.read(0, 1);
});

test("a pool's client outlives an export of the same volume that is removed, or fails to be added", async (t) => {
  const pools = { pool: './' };
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), { pools, exports: { a: 'a.img' } });
  const [member, single] = await Promise.all(['pool/a.img', 'a'].map(opener(t, gateway)));
  await gateway.reload({ pools });
  await single.closed;
  assert.match(await gateway.reload({ pools, exports: { a: 'a.img', b: 'missing.img' } }), /reload failed/);
  await member.write(0, Buffer.from('still here'));
});

test('flags go on overriding the file after a reload', async (t) => {
  const config = { exports: { a: { source: 'a.img', 'read-only': false, allow: '192.0.2.1' } }, 'single-writer': true };
  const args = ['--read-only', '--allow', 'unix', '--no-single-writer'];
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), config, { args });
  await gateway.reload();
  await assert.rejects((await opener(t, gateway)('a')).write(0, Buffer.from('x')), { error: 1 });
});

test('a reload drains clients that lose their access, and all but the first of several writers', async (t) => {
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), { exports: { a: 'a.img' } });
  const clients = [];
  for (const host of [2, 3, 4, 3, 5]) clients.push(await NbdClient.open(t, gateway.from(`127.0.0.${host}`)));
  const [barred, first, second, firstAgain, demoted] = clients;
  await gateway.reload({
    exports: { a: 'a.img' },
    'single-writer': true,
    allow: ['127.0.0.3,127.0.0.4', '127.0.0.5,ro'],
  });
  await Promise.all([barred.closed, second.closed, demoted.closed]);
  for (const client of [first, firstAgain]) await client.write(0, Buffer.from('x'));
});

test('an image that is removed has its cached writes flushed and its lock released', needsCeph(), async (t) => {
  const image = await createImage(t, '4M');
  const config = { exports: { a: `rbd:${image}` }, 'cache-mode': 'writeback' };
  const gateway = await serveConfig(t, folderWithDisks(t, []), config);
  const client = await opener(t, gateway)('a');
  const bytes = seededBytes('cached', 64 * KIB);
  await client.flush();
  await client.write(0, bytes);
  await gateway.reload({ exports: {} });
  await eventually('the lock to go', async () => (await rbd(['lock', 'ls', image])) === '');
  const stored = await rbd(['export', '--no-progress', image, '-'], { encoding: 'buffer' });
  assert.deepEqual(stored.subarray(0, bytes.length), bytes);
});
