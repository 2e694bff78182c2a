/** Whatever a client sends, the server's parsers neither throw, nor hang, nor leak, nor leave the device. */
import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { ExportStats } from '#dist/gateway/export-stats.js';
import { Connection } from '#dist/gateway/nbd/connection.js';
import { negotiate } from '#dist/gateway/nbd/handshake.js';
import { OptionRefusal } from '#dist/gateway/nbd/option-codec.js';
import { Block } from '#dist/native/arena.js';
import { BlockgateError } from '#dist/native/errors.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { SimulatedLoop } from '../../simulation/network.js';
import { Cmd, goData, join, metaData, Opt, optionBytes, requestBytes, u32 } from '../../support/nbd-wire.js';
import { Random } from '../../support/random.js';
import { seededBytes } from '../../support/scratch.js';

const SIZE = 8192;
const PAYLOAD = seededBytes('payload', 100);
const FUZZING = { seed: Number(process.env.FUZZ_SEED ?? 1), numRuns: Number(process.env.FUZZ_RUNS ?? 1500) };

function validSession(format) {
  const formatOptions =
    format === 'simple'
      ? []
      : [
          optionBytes(format === 'extended' ? Opt.EXTENDED : Opt.STRUCTURED),
          optionBytes(Opt.SET_META, metaData('disk', ['base:allocation'])),
        ];
  const requests = [
    { command: Cmd.READ, offset: 1, length: 5000 },
    { command: Cmd.WRITE, offset: 10, length: PAYLOAD.length, payload: PAYLOAD },
    { command: Cmd.STATUS, length: SIZE },
    { command: Cmd.ZERO, offset: 4096, length: 512, flags: 1 },
    { command: Cmd.FLUSH },
    { command: Cmd.DISC },
  ];
  return join(
    u32(3),
    optionBytes(Opt.LIST),
    ...formatOptions,
    optionBytes(Opt.GO, goData('disk', [3])),
    ...requests.map((fields) => requestBytes(format, fields)),
  );
}

/** Plays `bytes` to a server and then hangs up. Resolves to the disk's contents. */
async function play(bytes) {
  const random = new Random(bytes.length);
  const loop = new SimulatedLoop(random);
  const socket = loop.openSocket(Infinity);
  const disk = new SimulatedDisk(random, Buffer.alloc(SIZE), [0, SIZE]);
  let openExports = 0;
  socket.toServer.push(bytes);
  const agreement = await negotiate({
    tls: 'off',
    write: async () => {},
    read: async (length) =>
      length <= socket.toServer.length
        ? socket.toServer.take(length)
        : Promise.reject(new BlockgateError(104, 'closed')),
    listExports: async () => ['disk'],
    async openExport(name) {
      if (name !== 'disk') throw new BlockgateError(2, 'no such export');
      openExports++;
      return { name, sizeBytes: SIZE, readOnly: false, olderSnapshots: async () => [], release: () => openExports-- };
    },
  }).catch((error) => assert.ok(error instanceof BlockgateError || error instanceof OptionRefusal, error));
  agreement?.opened.release();
  assert.equal(openExports, 0);
  if (agreement === undefined) return disk.live;

  const lentBytes = Block.lentBytes;
  let hasEnded = false;
  const onEnded = () => {
    hasEnded = true;
  };
  new Connection({
    transport: socket,
    session: agreement.session,
    device: disk,
    stats: new ExportStats(),
    loop,
    onEnded,
  });
  for (let turn = 0; !hasEnded; turn++) {
    assert.ok(turn < 2000, 'the connection ends');
    loop.turn();
    disk.step();
    socket.isClosedByClient = socket.toServer.length === 0;
    await null;
  }
  assert.equal(Block.lentBytes, lentBytes);
  return disk.live;
}

for (const format of ['simple', 'structured', 'extended']) {
  const session = validSession(format);

  test(`${format}: a session cut at any byte writes all of a payload or nothing`, async () => {
    const payloadEnd = session.indexOf(PAYLOAD) + PAYLOAD.length;
    for (let length = 0; length <= session.length; length++) {
      const written = (await play(session.subarray(0, length))).subarray(10, 10 + PAYLOAD.length);
      assert.deepEqual(written, length < payloadEnd ? Buffer.alloc(PAYLOAD.length) : PAYLOAD, `cut at ${length}`);
    }
  });

  test(`${format}: a session with damaged, lost and added bytes`, async () => {
    const edit = fc.record({
      at: fc.nat(session.length),
      removed: fc.nat(4),
      added: fc.uint8Array({ maxLength: 4 }),
      overwrites: fc.boolean(),
    });
    const damage = (bytes, { at, removed, added, overwrites }) =>
      join(bytes.subarray(0, at), added, bytes.subarray(at + (overwrites ? added.length : removed)));
    const survives = async (edits) => assert.equal((await play(edits.reduce(damage, session))).length, SIZE);
    await fc.assert(fc.asyncProperty(fc.array(edit, { minLength: 1, maxLength: 4 }), survives), FUZZING);
  });
}
