/** Samples of version 1 of the handover. Every later release must understand them as they stand here. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync, statSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { descriptorOf } from '#dist/gateway/io/sockets.js';
import { decodeBody, decodeHeader, encodeFrame } from '#dist/src/service/handover/frames.js';
import { Link } from '#dist/src/service/handover/link.js';
import { parseMessage } from '#dist/src/service/handover/messages.js';
import { launchBlockgate } from '../../../support/gateway.js';
import { NbdClient } from '../../../support/nbd-client.js';
import { Cmd, goData, Opt, Rep, requestBytes, Wire } from '../../../support/nbd-wire.js';
import { defer, MIB, scratchFile, scratchFolder } from '../../../support/scratch.js';

const MOUNT =
  `{"fd":0,"device":"0:57","directory":"/mnt/disks","isTemporary":false,"state":{"modifiedAtMs":1798100000000,
"lastNodeId":4,"nodes":[{"id":4,"path":["vm","partitions","1"],"lookups":2,"isLinked":true,"attributes":{"isDirectory":false,
"sizeBytes":4096,"isWritable":true,"identity":{"volumeId":1,"poolIdentity":"file:8:1:12:","version":"v"}}}],"lastHandle":3,
"files":[{"handle":1,"nodeId":4,"path":["vm","partitions","1"],"forWriting":true,"identity":{"volumeId":1,"poolIdentity":
"file:8:1:12:","version":"v"},"part":{"kind":"partition","number":1,"offset":512,"length":4096}},{"handle":2,"nodeId":3,
"path":["vm","info.json"],"forWriting":false,"contents":{"$bytes":[0,3]}}],"listings":[{"handle":3,"entries":[{"name":"vm",
"isDirectory":true}]}]}}`.replaceAll('\n', '');

test('a frame, with a mount', () => {
  const gateway = '{"volumes":[],"losses":[],"handshakes":[],"connections":[],"seats":[]}';
  const json = `{"kind":"state","gateway":${gateway},"mount":${MOUNT}}`;
  const header = Buffer.from(`4247484f${json.length.toString(16).padStart(8, '0')}0000000300000001`, 'hex');
  const body = Buffer.from(`${json}{}\n`);
  const state = parseMessage('state', decodeBody(decodeHeader(header), body, [17]));
  assert.equal(state.mount.fd, 17);
  assert.deepEqual(encodeFrame({ kind: 'state', ...state }), { bytes: Buffer.concat([header, body]), fds: [17] });
  const cut = decodeBody(decodeHeader(header), body.subarray(0, -1), [17]);
  assert.throws(() => parseMessage('state', { ...cut, mount: { ...cut.mount, fd: -1 } }), /wrong state\.mount\.fd/);
});

async function listenIn(t, folder, name) {
  const server = createServer({ pauseOnConnect: true }).listen(join(folder, name));
  defer(t, () => server.close());
  await once(server, 'listening');
  return server;
}

function identityOf(path) {
  const { dev, ino, birthtimeNs } = statSync(path, { bigint: true });
  const [major, minor] = [(dev >> 8n) & 0xfffn, (dev & 0xffn) | ((dev >> 12n) & 0xffffff00n)];
  return `file:${major}:${minor}:${ino}:${birthtimeNs ? `${birthtimeNs / 10n ** 9n}.${birthtimeNs % 10n ** 9n}` : ''}`;
}

test('a predecessor of version 1 is replaced', async (t) => {
  const [folder, disk] = [scratchFolder(t), await scratchFile(t, MIB)];
  const [door, listener] = [await listenIn(t, folder, 'door'), await listenIn(t, folder, 'old.sock')];
  const connectClient = async () => {
    const client = new NbdClient(connect(join(folder, 'old.sock')));
    const [socket] = await once(listener, 'connection');
    defer(t, () => [client.socket.destroy(), socket.destroy()]);
    return [client, { fd: descriptorOf(socket), label: 'unix', connectedAtMs: 1798100000000 }];
  };
  const [[served, servedSocket], [greeted, greetedSocket]] = [await connectClient(), await connectClient()];
  const claim = { fd: openSync(disk, 'r+') };
  defer(t, () => closeSync(claim.fd));
  const args = ['serve', '--replace', `vm=${disk}`, '--socket', join(folder, 'new.sock')];
  const successor = launchBlockgate(t, args, { env: { BLOCKGATE_PREDECESSOR: join(folder, 'door') } });
  const link = new Link((await once(door, 'connection'))[0]);
  defer(t, () => link.close());

  assert.ok((await link.receive('hello')).versions.includes(1));
  await link.send('greeting', { version: 1, pid: 4711, addresses: [{ host: '127.0.0.1', port: 1 }] });
  assert.deepEqual(await link.receive('request'), { action: 'hand-over' });
  const volume = {
    id: 7,
    source: `file:${disk}`,
    identity: identityOf(disk),
    readOnly: false,
    exportNames: ['vm'],
    claim,
  };
  await link.send('offer', { listeners: [], volumes: [volume] });
  await link.receive('prepared');
  const write = { command: Cmd.WRITE, cookie: 5, length: 6, payload: Buffer.from('halves') };
  const reply = Buffer.from('67446698000000000000000000000004', 'hex');
  const gateway = {
    volumes: [{ ...volume, state: { lostBytes: 4096, flushDuty: { errno: 0, unflushedEnd: 512 } } }],
    losses: [{ source: 'rbd:rbd/other', lostBytes: 1 }],
    handshakes: [
      {
        socket: greetedSocket,
        transcript: { received: Buffer.of(0, 0, 0, 3), sent: Buffer.from('NBDMAGICIHAVEOPT\0\x03') },
      },
    ],
    connections: [
      {
        socket: servedSocket,
        exportName: 'vm',
        volumeId: 7,
        session: { replyFormat: 'simple', readOnly: false, contexts: [] },
        stream: { input: requestBytes('simple', write).subarray(0, -3), output: reply },
      },
    ],
    seats: [],
  };
  await link.send('state', { gateway });
  assert.deepEqual(await link.receive('accepted'), { clients: [0, 1], volumes: [7], hasMount: false });
  await link.receive('commit');

  served.socket.write('ves');
  assert.equal((await served.receive(32)).toString('hex'), `${reply.toString('hex')}67446698000000000000000000000005`);
  assert.equal(readFileSync(disk, 'latin1').slice(0, 6), 'halves');
  await assert.rejects(served.startTransmission('simple').flush(), { error: Wire.EIO });
  await served.flush();
  assert.equal((await greeted.option(Opt.GO, goData('vm'))).at(-1).type, Rep.ACK);
  await successor.waitForLog(/"msg":"ready"/);
  await successor.stop();
});
