/** What NBD clients keep when their gateway is replaced, and what they lose with a new configuration. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync, readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { connect } from 'node:tls';
import { attemptBlockgate, eventually } from '../../../../scripts/lib/run.js';
import { createKeyFile } from '../../../../scripts/lib/tls.js';
import { serve } from '../../../support/gateway.js';
import { NbdClient, openInEveryFormat } from '../../../support/nbd-client.js';
import { Cmd, goData, Opt, optionBytes, Rep, requestBytes, Wire } from '../../../support/nbd-wire.js';
import { dieBeforeCommit, logged, replace, requireReplaced, stopBeforeCommit } from '../../../support/replace.js';
import { MIB, scratchFile, seededBytes } from '../../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../../support/service.js';
import { StampedLoad } from '../../../support/stamped-load.js';

/** Sends a request but for its last `heldBytes`. The returned function sends those, and resolves to the reply. */
function sendPartly(client, fields, heldBytes) {
  const { socket } = client;
  let rest;
  socket.write = (bytes) => {
    delete socket.write;
    rest = bytes.subarray(-heldBytes);
    socket.write(bytes.subarray(0, -heldBytes));
  };
  const reply = client.request(fields);
  return () => {
    socket.write(rest);
    return reply;
  };
}

test('clients under load, in mid-request, in mid-handshake and slow to read all go on', async (t) => {
  const folder = folderWithDisks(t, ['a'], 64 * MIB);
  const first = await serveConfig(t, folder, { exports: { a: 'a.img' } });
  const args = ['--config', join(folder, 'blockgate.yaml')];
  const open = (options) => NbdClient.open(t, first.from('127.0.0.1'), options);
  const loaded = await openInEveryFormat(t, first.socket, 'a');
  const load = new StampedLoad(512);
  const running = load.run(loaded);

  const [large, small] = [seededBytes('large', 16 * MIB), seededBytes('small', 3 * MIB)];
  const [slow, inHeader, inPayload] = [await open(), await open(), await open({ format: 'extended' })];
  await slow.write(16 * MIB, large);
  slow.socket.pause();
  const slowReads = [slow.read(16 * MIB, 16 * MIB), slow.read(16 * MIB + 1, 1000)];
  const endHeader = sendPartly(inHeader, { command: Cmd.READ, offset: 16 * MIB, length: 10 }, 5);
  const write = { command: Cmd.WRITE, offset: 40 * MIB, length: small.length, payload: small };
  const endPayload = sendPartly(inPayload, write, MIB + 1);
  const greeted = await NbdClient.greet(t, first.socket);
  await greeted.option(Opt.STRUCTURED);
  const go = optionBytes(Opt.GO, goData('a'));
  greeted.socket.write(go.subarray(0, 19));

  await dieBeforeCommit(t, first, args);
  const second = await replace(t, first, args);
  const third = await replace(t, second, args);
  t.diagnostic(`pauses: ${second.pauseMs} and ${third.pauseMs} ms`);
  assert.equal(logged(third, /^replaced process/)[0].clients, 7);

  slow.socket.resume();
  assert.ok((await slowReads[0]).equals(large));
  assert.deepEqual(await slowReads[1], large.subarray(1, 1001));
  assert.deepEqual((await endHeader()).data, large.subarray(0, 10));
  assert.equal((await endPayload()).error, 0);
  greeted.socket.write(go.subarray(19));
  assert.equal((await greeted.receive(20 + 12 + 20)).readUInt32BE(32 + 12), Rep.ACK);
  assert.ok((await greeted.startTransmission('structured').read(40 * MIB, small.length)).equals(small));
  assert.equal((await slow.status(60 * MIB, 4096))[0][0], 4096, 'its meta context is still selected');

  const goal = load.answeredWrites + 100;
  await eventually('more writes', () => load.answeredWrites > goal);
  load.stop();
  await running;
  assert.ok(loaded.every(({ socket }) => !socket.closed));
  await load.verify(await open(), 'answered');
  assert.equal((await first.json('/status')).pid, third.child.pid, 'the HTTP port is the same');
  const rival = await attemptBlockgate(['serve', join(folder, 'a.img'), '--socket', join(folder, 'rival.sock')]);
  assert.match(rival.stderr, /is in use/);
  await third.stop();
  assert.ok(!existsSync(first.socket));
});

test('an overlay keeps its writes, and a flush still fails for a file that was cut short', async (t) => {
  const folder = folderWithDisks(t, ['a', 'b']);
  const exports = { scratch: { source: 'a.img', snapshot: true }, cut: 'b.img' };
  const old = await serveConfig(t, folder, { exports });
  const args = ['--config', join(folder, 'blockgate.yaml')];
  const [scratch, cut] = await Promise.all(['scratch', 'cut'].map((name) => NbdClient.open(t, old.socket, { name })));
  const expected = Buffer.alloc(4 * MIB);
  for (let at = 0; at < 2000; at++) expected.fill(1 + (at % 255), at * 1000, at * 1000 + 7);
  await Promise.all(
    Array.from({ length: 2000 }, (_, at) => scratch.write(at * 1000, expected.subarray(at * 1000).subarray(0, 7))),
  );
  await cut.write(3 * MIB, Buffer.from('gone'));
  truncateSync(join(folder, 'b.img'), MIB);
  const describe = async () => (await NbdClient.greet(t, old.socket)).option(Opt.INFO, goData('scratch', [1, 2, 3]));
  const description = await describe();

  await dieBeforeCommit(t, old, args);
  await replace(t, old, args);
  assert.ok((await scratch.read(0, 4 * MIB)).equals(expected));
  await scratch.write(3, Buffer.alloc(1000, 9));
  assert.ok((await scratch.read(0, 4 * MIB)).equals(expected.fill(9, 3, 1003)));
  assert.ok(readFileSync(join(folder, 'a.img')).equals(Buffer.alloc(4 * MIB)));
  assert.deepEqual(await describe(), description, 'it is the same export to a client that reconnects');
  await assert.rejects(cut.flush(), { error: Wire.EIO });
});

test('a client stays only if the new configuration grants it the same volume in the same way', async (t) => {
  const names = ['kept', 'direct', 'removed', 'readOnly', 'denied', 'other', 'overlay'];
  const folder = folderWithDisks(t, [...names, 'spare']);
  const pool = folderWithDisks(t, ['member']);
  const exports = Object.fromEntries(names.map((name) => [name, { source: `${name}.img` }]));
  exports.overlay.snapshot = true;
  const pools = { pool: `${pool}/` };
  const old = await serveConfig(t, folder, { socket: ['nbd.sock', 'old.sock'], exports, pools });
  const all = [...names, 'pool/member.img'];
  const clients = await Promise.all(all.map((name) => NbdClient.open(t, old.socket, { name })));

  const changed = {
    kept: 'kept.img',
    direct: { source: 'direct.img', direct: true },
    readOnly: { source: 'readOnly.img', 'read-only': true },
    denied: { source: 'denied.img', allow: ['192.0.2.1'] },
    other: 'spare.img',
    overlay: 'overlay.img',
  };
  const config = { socket: ['nbd.sock', 'new.sock'], exports: changed, pools };
  const successor = await serveConfig(t, folder, config, { args: ['--replace'] });
  assert.equal(await old.exited, 0);
  const outcomes = await Promise.allSettled(clients.map((client) => client.write(0, Buffer.alloc(512, 1))));
  const stayed = all.filter((_, index) => outcomes[index].status === 'fulfilled');
  assert.deepEqual(stayed, ['kept', 'direct', 'pool/member.img']);
  for (const { reason } of outcomes) assert.match(reason?.message ?? 'closed', /closed/);
  assert.equal(logged(successor, /^a client is not taken over/).length, 5);
  assert.deepEqual(
    ['old.sock', 'new.sock'].map((name) => existsSync(join(folder, name))),
    [false, true],
  );
});

test('the single writer keeps its place, even if it uses TLS and has to reconnect', async (t) => {
  const folder = folderWithDisks(t, ['a', 'b']);
  const keys = readFileSync(createKeyFile(folder, ['alice']), 'utf8');
  const exports = { a: 'a.img', b: 'b.img' };
  const old = await serveConfig(t, folder, { 'tls-psk': 'keys.psk', tls: 'on', 'single-writer': true, exports });
  const openEncrypted = async () => {
    const plain = await NbdClient.greet(t, old.from('127.0.0.1'));
    await plain.option(Opt.STARTTLS);
    plain.socket.removeAllListeners('data');
    const pskCallback = () => ({ identity: 'alice', psk: Buffer.from(keys.trim().split(':')[1], 'hex') });
    const socket = connect({ socket: plain.socket, pskCallback, checkServerIdentity: () => {} });
    await once(socket, 'secureConnect');
    const client = new NbdClient(socket);
    assert.equal((await client.option(Opt.GO, goData('b'))).at(-1).type, Rep.ACK);
    return client.startTransmission('simple');
  };
  const [plain, encrypted] = [await NbdClient.open(t, old.from('127.0.0.2'), { name: 'a' }), await openEncrypted()];
  const args = ['--config', join(folder, 'blockgate.yaml')];

  await dieBeforeCommit(t, old, args);
  await encrypted.write(0, Buffer.from('still here'));
  await replace(t, old, args);
  await encrypted.closed;
  await assert.rejects(NbdClient.open(t, old.from('127.0.0.3'), { name: 'a' }), /127\.0\.0\.2 has it/);
  await assert.rejects(NbdClient.open(t, old.from('127.0.0.3'), { name: 'b' }), /alice has it/);
  await plain.write(0, Buffer.from('mine'));
  assert.equal(`${await (await openEncrypted()).read(0, 10)}`, 'still here');
});

test('600 connections pass, and one that hangs up in the pause has its last write carried out', async (t) => {
  const disk = await scratchFile(t, MIB);
  const old = await serve(t, [disk]);
  const clients = [];
  while (clients.length < 600) clients.push(await NbdClient.open(t, old.socket, { format: 'simple' }));
  const successor = await stopBeforeCommit(t, [disk, '--socket', old.socket]);
  const payload = Buffer.from('last words');
  const leaver = clients.pop();
  const lastWrite = leaver.write(0, payload);
  await new Promise((resolve) => leaver.socket.end(requestBytes('simple', { command: Cmd.DISC }), resolve));
  const newcomer = NbdClient.open(t, old.socket);
  successor.child.kill('SIGCONT');
  t.diagnostic(`pause: ${(await requireReplaced(old)).pauseMs} ms`);
  await lastWrite;
  await leaver.closed;
  for (const client of [...clients, await newcomer]) assert.deepEqual(await client.read(0, 10), payload);
});
