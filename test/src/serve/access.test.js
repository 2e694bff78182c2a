import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { mayWatch } from '#dist/src/monitor/http-access.js';
import { findExposed, parseNetwork } from '#dist/src/serve/access.js';
import { Gateway } from '#dist/src/serve/gateway.js';
import { loadServiceConfig } from '#dist/src/service/config/service-config.js';
import { attempt, eventually } from '../../../scripts/lib/run.js';
import { NbdClient } from '../../support/nbd-client.js';
import { Cmd, Err, goData, metaData, Opt } from '../../support/nbd-wire.js';
import { needsPrograms } from '../../support/needs.js';
import { defer, KIB, seededBytes } from '../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../support/service.js';

test('a network matches its own addresses and no others', () => {
  const addresses = ['192.0.2.7', '192.0.3.7', '2001:db8::1', undefined];
  const matching = (network) => addresses.filter(parseNetwork(network));
  assert.deepEqual(matching('192.0.2.0/24'), ['192.0.2.7']);
  assert.deepEqual(matching('192.0.3.7'), ['192.0.3.7']);
  assert.deepEqual(matching('0.0.0.0/0'), ['192.0.2.7', '192.0.3.7']);
  assert.deepEqual(matching('::/0'), ['2001:db8::1']);
  assert.deepEqual(matching('unix'), [undefined]);
});

test('listening beyond loopback needs client authentication, an allow-list or insecure', () => {
  const listed = { allow: [{ networks: ['192.0.2.0/24'] }] };
  const certificates = { isRequired: true, certificateDirectory: '/tls', verifiesClients: false };
  const keys = { isRequired: true, keys: new Map() };
  const isSafe = (config, address = '0.0.0.0') => findExposed({ exports: [{}], ...config }, address) === undefined;
  for (const address of ['127.0.0.9', '::1']) assert.ok(isSafe({}, address));
  for (const address of ['0.0.0.0', '::', '192.0.2.1']) assert.ok(!isSafe({}, address));
  const safe = [
    { insecure: true },
    { exports: [listed] },
    { tls: keys },
    { tls: { ...certificates, verifiesClients: true } },
  ];
  const unsafe = [
    { exports: [listed, {}] },
    { tls: certificates },
    { tls: { ...keys, isRequired: false } },
    { tls: { ...keys, ...certificates } },
  ];
  for (const config of [...safe, ...unsafe])
    assert.equal(isSafe(config), safe.includes(config), JSON.stringify(config));
});

test('HTTP tells the network nothing that NBD would not, unless http-allow says so', () => {
  const open = { insecure: true, exports: [{}] };
  const guarded = [
    { exports: [{}] },
    { ...open, exports: [{}, { allow: [] }] },
    { ...open, tls: { isRequired: true } },
  ];
  assert.ok(mayWatch(open, undefined, '192.0.2.7'));
  assert.ok(!mayWatch(open, ['192.0.3.0/24'], '192.0.2.7'));
  for (const config of guarded) {
    assert.ok(!mayWatch(config, undefined, '192.0.2.7'));
    assert.ok(mayWatch(config, undefined, '::ffff:127.0.0.1'));
    assert.ok(mayWatch(config, ['192.0.2.0/24'], '::ffff:192.0.2.7'));
  }
});

test('a client from a wrong network neither lists nor learns of an export', needsPrograms('nbdinfo'), async (t) => {
  const gateway = await serveConfig(t, folderWithDisks(t, ['a', 'b']), {
    exports: { open: 'a.img', secret: { source: 'b.img', allow: ['127.0.0.2', '127.0.0.3,ro'] } },
    pools: { pool: { source: './', allow: 'unix' } },
  });
  const list = async (address) => {
    const replies = await (await NbdClient.greet(t, address)).option(Opt.LIST);
    return replies.slice(0, -1).map(({ data }) => data.toString('utf8', 4));
  };
  assert.deepEqual(await list(gateway.from('127.0.0.1')), ['open']);
  assert.deepEqual(await list(gateway.from('127.0.0.2')), ['open', 'secret']);
  assert.ok((await list(gateway.socket)).includes('pool/b.img'));
  assert.notEqual((await attempt('nbdinfo', ['--size', `nbd://127.0.0.1:${gateway.port}/secret`])).status, 0);

  const outsider = await NbdClient.greet(t, gateway.from('127.0.0.1'));
  for (const [option, dataFor] of [
    [Opt.INFO, goData],
    [Opt.GO, goData],
    [Opt.LIST_META, (name) => metaData(name, [])],
  ]) {
    const answerFor = async (name) =>
      (await outsider.option(option, dataFor(name))).map(({ type, data }) => [type, `${data}`.replace(name, '')]);
    for (const hidden of ['secret', 'pool/b.img']) assert.deepEqual(await answerFor(hidden), await answerFor('absent'));
  }

  const bytes = seededBytes('secret', KIB);
  await (await NbdClient.open(t, gateway.from('127.0.0.2'), { name: 'secret' })).write(0, bytes);
  const reader = await NbdClient.open(t, gateway.from('127.0.0.3'), { name: 'secret' });
  await assert.rejects(reader.write(0, Buffer.alloc(KIB)), { error: 1 });
  await assert.rejects(reader.trim(0, 4 * KIB), { error: 1 });
  assert.deepEqual(await reader.read(0, KIB), bytes);
});

test('the single-writer rule admits one host with all its connections, under any name, and readers', async (t) => {
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), {
    exports: { a: { source: 'a.img', 'single-writer': true, allow: ['127.0.0.4,ro', '127.0.0.0/8'] }, alias: 'a.img' },
  });
  const open = (host, name = 'a') => NbdClient.open(t, gateway.from(host), { name });
  const [first, second] = [await open('127.0.0.2'), await open('127.0.0.2')];
  await open('127.0.0.4');
  await first.disconnect();
  for (const name of ['a', 'alias'])
    await assert.rejects(open('127.0.0.3', name), { type: Err.POLICY, message: /127\.0\.0\.2 has it/ });
  second.socket.destroy();
  const next = await eventually('the slot', () => open('127.0.0.3').catch(() => undefined));
  await next.write(0, Buffer.from('mine'));
});

test('clients beyond max-connections are told so, and a silent one is dropped', async (t) => {
  const config = { 'max-connections': 1, exports: { a: 'a.img' } };
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), config);
  const first = await NbdClient.open(t, gateway.socket);
  await assert.rejects(NbdClient.open(t, gateway.socket), { type: Err.POLICY, message: /has its 1 connections/ });
  assert.match((await gateway.json('/health')).reasons.map(({ reason }) => reason).join(), /connections are taken/);
  await gateway.reload({ ...config, 'handshake-timeout': 1 });
  await (await NbdClient.greet(t, gateway.socket)).closed;
  await first.read(0, 1);
});

test('the time that the gateway takes to open a volume does not count against the client', async (t) => {
  const folder = folderWithDisks(t, ['a']);
  const flags = { socket: [join(folder, 'nbd.sock')], handshakeTimeout: 2 };
  const config = await loadServiceConfig({ sources: [join(folder, 'a.img')], flags });
  const gateway = await Gateway.start(config.gateway);
  defer(t, () => gateway.stop());
  const acquire = gateway.volumes.acquire.bind(gateway.volumes);
  t.mock.method(gateway.volumes, 'acquire', (plan) => sleep(2500).then(() => acquire(plan)));
  await (await NbdClient.open(t, flags.socket[0], { format: 'simple' })).read(0, 1);
});

test('a rate limit holds requests back until a reload lifts it, and does not hold up a stop', async (t) => {
  const limited = { exports: { a: { source: 'a.img', 'max-bandwidth': '1' }, free: 'a.img' } };
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), limited);
  const client = await NbdClient.open(t, gateway.socket, { name: 'a' });
  const free = await NbdClient.open(t, gateway.socket, { name: 'free' });
  /** At one byte a second, the write must wait an hour for the read before it to be paid for. */
  async function startHeldWrite(bytes) {
    await client.read(0, 4 * KIB);
    const reply = client.request({ command: Cmd.WRITE, offset: 0, length: bytes.length, payload: bytes });
    await client.flush();
    assert.notDeepEqual(await free.read(0, bytes.length), bytes);
    return { reply };
  }
  const first = await startHeldWrite(Buffer.from('first'));
  await gateway.reload({ exports: { a: 'a.img', free: 'a.img' } });
  assert.equal((await first.reply).error, 0);
  await gateway.reload(limited);
  const second = await startHeldWrite(Buffer.from('other'));
  await gateway.stop();
  assert.equal((await second.reply).error, 0);
});
