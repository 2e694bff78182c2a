import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { openDevice } from '#dist/gateway/backends/open-device.js';
import { ExportStats } from '#dist/gateway/export-stats.js';
import { Channel } from '#dist/gateway/io/channel.js';
import { completed, readBytes, writeBytes } from '#dist/gateway/io/device-io.js';
import { reactor } from '#dist/gateway/io/reactor.js';
import { createSocketPair } from '#dist/gateway/io/sockets.js';
import { SocketTransport } from '#dist/gateway/io/transport.js';
import { NbdClientDevice } from '#dist/gateway/nbd/client-device.js';
import { requestExport } from '#dist/gateway/nbd/client-handshake.js';
import { Connection } from '#dist/gateway/nbd/connection.js';
import { withBlock } from '#dist/native/arena.js';
import { BlockgateError, Errno } from '#dist/native/errors.js';
import { libc } from '#dist/native/libc.js';
import { damageAt, damaged, resultOrRefusal } from '../../support/corruption.js';
import { compareWithModel, operationsOn } from '../../support/device-model.js';
import { defer, GIB, KIB, MIB, scratchFile, seededBytes } from '../../support/scratch.js';

/** Gives its reader at most `maxBytes` at a time, so that replies break at every point. */
class TricklingTransport extends SocketTransport {
  constructor(fd, maxBytes) {
    super(fd);
    this.maxBytes = maxBytes;
  }

  receive(address, length) {
    return super.receive(address, Math.min(length, this.maxBytes));
  }
}

function connect(t, terms, maxBytes = Infinity) {
  const fds = createSocketPair();
  defer(t, () => fds.map((fd) => libc.close(fd)));
  const client = new NbdClientDevice(new TricklingTransport(fds[0], maxBytes), { readOnly: false, ...terms });
  return { client, serverEnd: new SocketTransport(fds[1]) };
}

async function clientOfFile(t, path, replyFormat, maxBytes) {
  const device = await openDevice({ kind: 'local', path, readOnly: false });
  defer(t, () => device.close());
  const allocationContextId = replyFormat === 'simple' ? undefined : 3;
  const { client, serverEnd } = connect(t, { sizeBytes: device.sizeBytes, replyFormat, allocationContextId }, maxBytes);
  const session = { replyFormat, readOnly: false, contexts: [{ id: 3 }] };
  const ended = new Promise((onEnded) => {
    new Connection({ transport: serverEnd, session, device, stats: new ExportStats(), loop: reactor, onEnded });
  });
  defer(t, async () => {
    await client.close();
    assert.equal(await ended, undefined);
  });
  return client;
}

for (const replyFormat of ['simple', 'structured']) {
  for (const [pace, sizeBytes, maxBytes] of [
    ['come whole', 300 * KIB + 5, Infinity],
    ['trickle in', 4500, 7],
  ]) {
    test(`a client whose ${replyFormat} replies ${pace} behaves like the file`, async (t) => {
      const path = await scratchFile(t, sizeBytes);
      const client = await clientOfFile(t, path, replyFormat, maxBytes);
      const model = Buffer.alloc(sizeBytes);
      const property = fc.asyncProperty(operationsOn(sizeBytes), (steps) => compareWithModel(client, model, steps));
      await fc.assert(property, { numRuns: 15, endOnFailure: true });
      assert.ok(readFileSync(path).equals(model));
    });
  }

  test(`with ${replyFormat} replies, more requests than the socket holds are all answered`, async (t) => {
    const client = await clientOfFile(t, await scratchFile(t, 32 * MIB), replyFormat);
    const pieces = Array.from({ length: 96 }, (_, index) => seededBytes(index, index % 2 ? 256 * KIB : 100));
    await Promise.all(pieces.map((bytes, index) => writeBytes(client, index * 256 * KIB, bytes)));
    const read = await Promise.all(pieces.map(({ length }, index) => readBytes(client, index * 256 * KIB, length)));
    assert.ok(Buffer.concat(read).equals(Buffer.concat(pieces)));
  });
}

test('ranges too long for one request are split', async (t) => {
  const bytes = seededBytes('far', MIB);
  const offsets = [32 * MIB, 5 * GIB, 9 * GIB];
  const pieces = offsets.map((offset) => [offset, bytes]);
  const client = await clientOfFile(t, await scratchFile(t, 10 * GIB, pieces), 'structured');
  assert.ok((await readBytes(client, 0, 33 * MIB)).subarray(32 * MIB).equals(bytes));
  assert.deepEqual(
    await client.dataRanges(GIB, 9 * GIB),
    offsets.slice(1).map((offset) => ({ offset, length: MIB })),
  );
  await completed('zero', (done) => client.zero(0, 8 * GIB, 0, done));
  assert.deepEqual(await client.dataRanges(0, 10 * GIB), [{ offset: 9 * GIB, length: MIB }]);
});

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const COOKIE = '0000000000000000';
const DONE = `668e33ef 0001 0000 ${COOKIE} 00000000`;
/** Answers to a read of 4 bytes at 16. */
const FAULTY_ANSWERS = {
  'an error': [`668e33ef 0001 8001 ${COOKIE} 00000006 0000001c 0000`, Errno.ENOSPC],
  'too little data': [`668e33ef 0001 0001 ${COOKIE} 0000000a 0000000000000010 abcd`, Errno.EIO],
  'the same half twice': [`668e33ef 0000 0001 ${COOKIE} 0000000a 0000000000000010 abcd`.repeat(2) + DONE, Errno.EIO],
  'data beyond the read': [`668e33ef 0001 0001 ${COOKIE} 0000000c 0000000000000011 abcdabcd`, Errno.EIO],
  'a hole before the read': [`668e33ef 0001 0002 ${COOKIE} 0000000c 000000000000000f 00000004`, Errno.EIO],
  'a huge chunk': [`668e33ef 0001 8001 ${COOKIE} ffffffff`, Errno.EIO],
  'an unknown cookie': ['67446698 00000000 0000000000000009 abcdabcd', Errno.EIO],
  'a wrong magic': [`12345678 00000000 ${COOKIE} abcdabcd`, Errno.EIO],
};

for (const [name, [answer, errno]] of Object.entries(FAULTY_ANSWERS)) {
  test(`a read that is answered with ${name} fails`, async (t) => {
    const { client, serverEnd } = connect(t, { sizeBytes: MIB, replyFormat: 'structured' });
    defer(t, () => client.disconnect());
    const failure = assert.rejects(readBytes(client, 16, 4), { errno });
    const server = new Channel(serverEnd);
    assert.deepEqual(await server.read(28), hex(`25609513 0000 0000 ${COOKIE} 0000000000000010 00000004`));
    await server.write(hex(answer));
    await failure;
  });
}

const SHUFFLED_ANSWER = hex(
  `668e33ef 0000 0002 ${COOKIE} 0000000c 0000000000000012 00000002
   668e33ef 0000 0001 ${COOKIE} 0000000a 0000000000000010 abcd ${DONE}`.replace('\n', ''),
);

test('a read gets all its bytes and no others, or fails, however its answer is damaged', async (t) => {
  const outcomeOf = (answer) =>
    withBlock(64, async ({ address, bytes }) => {
      const { client, serverEnd } = connect(t, { sizeBytes: MIB, replyFormat: 'structured' });
      bytes.fill(0x5a, 0, 64);
      const reading = resultOrRefusal(() =>
        completed('read', (done) => client.read(16, 4, address + 16, done)).then(() => bytes.toString('hex', 16, 20)),
      );
      const server = new Channel(serverEnd);
      await server.read(28);
      await server.write(answer);
      serverEnd.end();
      const outcome = await reading;
      client.disconnect();
      assert.deepEqual([...bytes.subarray(0, 16), ...bytes.subarray(20, 64)], Array(60).fill(0x5a));
      return outcome;
    });
  assert.equal(await outcomeOf(SHUFFLED_ANSWER), 'abcd0000');
  const leavesNoGap = async (damage) => {
    const answer = damaged(SHUFFLED_ANSWER, damage);
    if (!answer.includes(0x5a)) assert.doesNotMatch((await outcomeOf(answer)) ?? '', /^(..)*5a/);
  };
  await fc.assert(fc.asyncProperty(damageAt(fc.nat(99)), leavesNoGap), { numRuns: 200 });
});

test("a server's side of the handshake gives an offer or a refusal, however it is damaged", async () => {
  const reply = (option, type, data = '') =>
    `0003e889045565a9 ${option.padStart(8, '0')} 0000000${type} ${hex(data).length.toString(16).padStart(8, '0')} ${data}`;
  const original = hex(
    [
      '4e42444d41474943 49484156454f5054 0003',
      reply('8', 1),
      reply('a', 4, `00000007 ${Buffer.from('base:allocation').toString('hex')}`),
      reply('a', 1),
      reply('7', 3, '0000 0000000000100000 0005'),
      reply('7', 3, '0003 00000200 00001000 00010000'),
      reply('7', 1),
    ].join(''),
  );
  const offerIn = (bytes) => {
    let at = 0;
    const read = async (length) => {
      at += length;
      if (at > bytes.length) throw new BlockgateError(Errno.ECONNRESET, 'the peer closed the connection');
      return bytes.subarray(at - length, at);
    };
    return requestExport({ read, write() {} }, { name: '', purpose: 'use', infos: [3], wantsAllocation: true });
  };
  const { sizeBytes, allocationContextId, minBlockBytes } = await offerIn(original);
  assert.deepEqual([sizeBytes, allocationContextId, minBlockBytes], [MIB, 7, 512]);
  const survives = async (damage) => void (await resultOrRefusal(() => offerIn(damaged(original, damage))));
  await fc.assert(fc.asyncProperty(damageAt(fc.nat(999)), survives), { numRuns: 2000 });
});

test('when the server hangs up, the requests in flight and all later ones fail', async (t) => {
  const { client, serverEnd } = connect(t, { sizeBytes: 8 * MIB, replyFormat: 'simple' });
  const requests = [readBytes(client, 0, 1), writeBytes(client, 0, Buffer.alloc(8 * MIB))];
  serverEnd.end();
  await Promise.all(requests.map((request) => assert.rejects(request, { errno: Errno.EIO })));
  await assert.rejects(client.close(), { errno: Errno.EIO });
});
