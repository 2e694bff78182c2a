/** The real connection code, paused at every byte of a session, and replaced by a connection that has only its state. */
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ExportStats } from '#dist/gateway/export-stats.js';
import { Connection } from '#dist/gateway/nbd/connection.js';
import { BufferDevice } from '../support/buffer-device.js';
import { Cmd, Flag, requestBytes } from '../support/nbd-wire.js';
import { Random } from '../support/random.js';
import { seededBytes } from '../support/scratch.js';
import { SimulatedLoop } from './network.js';
import { CACHE_MODES, simulate } from './simulation.js';

const REQUESTS = [
  { command: Cmd.WRITE, offset: 3, length: 70, payload: seededBytes('first', 70), flags: Flag.FUA },
  { command: Cmd.READ, offset: 0, length: 90 },
  { command: Cmd.WRITE, offset: 2 ** 63, length: 9, payload: seededBytes('refused', 9), flags: Flag.DF },
  { command: Cmd.ZERO, offset: 10, length: 5 },
  { command: Cmd.WRITE, offset: 60, length: 30, payload: seededBytes('second', 30) },
  { command: Cmd.FLUSH },
  { command: Cmd.READ, offset: 1, length: 99 },
];

/** Resolves to all that the client hears, and the disk. The client takes no reply until it has sent `cutAt` bytes. */
async function runSession(replyFormat, input, { cutAt, socketBytes, outcome }) {
  const loop = new SimulatedLoop(new Random(cutAt));
  const transport = loop.openSocket(socketBytes);
  const device = new BufferDevice(Buffer.alloc(100, 0xee));
  const session = { replyFormat, readOnly: false, contexts: [] };
  const serve = (stream) =>
    new Connection({ transport, session, device, stats: new ExportStats(), loop, stream, onEnded() {} });
  const old = serve();
  if (cutAt > 0) transport.toServer.push(input.subarray(0, cutAt));
  do loop.turn();
  while (transport.toServer.length > 0);

  const pausing = old.pause();
  transport.toServer.push(Buffer.concat([input.subarray(cutAt), requestBytes(replyFormat, { command: Cmd.DISC })]));
  const unreadBytes = transport.toServer.length;
  loop.turn();
  const stream = await pausing;
  assert.equal(transport.toServer.length, unreadBytes, 'a paused connection reads nothing');
  if (outcome === 'replaced') old.abandon();
  loop.turn();
  assert.ok(!transport.isClosedByServer);
  (outcome === 'replaced' ? serve(stream) : old).resume();

  const heard = [];
  for (let turns = 0; !transport.isClosedByServer; turns++) {
    assert.ok(turns < 5000, 'the session ends');
    loop.turn();
    heard.push(transport.toClient.take(transport.toClient.length));
  }
  return { heard: Buffer.concat(heard), disk: device.bytes, stream };
}

for (const format of ['simple', 'structured', 'extended']) {
  test(`${format}: a client hears the same bytes, wherever its requests and their replies are cut`, async () => {
    const cookieOf = (index) => 0xfedcba9876543210n + BigInt(index);
    const input = Buffer.concat(
      REQUESTS.map((each, index) => requestBytes(format, { ...each, cookie: cookieOf(index) })),
    );
    const whole = await runSession(format, input, { cutAt: 0, socketBytes: 4096, outcome: 'resumed' });
    assert.deepEqual(whole.disk.subarray(60, 90), REQUESTS[4].payload);
    const cuts = [
      ...Array.from(input, (_, cutAt) => ({ cutAt, socketBytes: 20 })),
      ...Array.from(whole.heard, (_, at) => ({ cutAt: input.length, socketBytes: 1 + at })),
    ];
    const carried = { input: new Set(), output: new Set() };
    for (const cut of cuts) {
      for (const outcome of ['replaced', 'resumed']) {
        const { heard, disk, stream } = await runSession(format, input, { ...cut, outcome });
        assert.deepEqual([heard, disk], [whole.heard, whole.disk], JSON.stringify({ ...cut, outcome }));
        for (const side of ['input', 'output']) carried[side].add(stream[side].length);
      }
    }
    assert.ok(carried.input.size >= 28 + 70 && carried.output.size > 100, 'there was something to pass on');
  });
}

test('the simulation replaces connections that have requests half read', async () => {
  let [replacements, halfReadRequests] = [0, 0];
  for (let seed = 2000; seed < 2009; seed++) {
    const totals = await simulate(seed, { cacheMode: CACHE_MODES[seed % 3], hasFaults: true, operations: 500 });
    replacements += totals.replacements;
    halfReadRequests += totals.halfReadRequests;
  }
  assert.ok(replacements > 20 && halfReadRequests > 20, `${replacements} replacements, ${halfReadRequests} cuts`);
});
