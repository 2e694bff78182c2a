/** The thrash test is worth what its judge catches, so each kind of wrong answer is planted here. */
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { Random } from '../../support/random.js';
import { judgeExit } from '../clients/copies.js';
import { Reader } from '../clients/reader.js';
import { Writer } from '../clients/writer.js';
import { Trial } from '../trial.js';
import { Ledger } from './ledger.js';
import { Names } from './names.js';
import { Snapshot } from './snapshot.js';
import { BLOCK_BYTES } from './stamps.js';

const BLOCKS = 8;
const SIZE_BYTES = BLOCKS * BLOCK_BYTES;

/** An image that is all data, and its content. */
function fullImage(identity) {
  const ledger = new Ledger(identity, SIZE_BYTES);
  const { stamps, bytes } = ledger.send(0, BLOCKS);
  for (const stamp of stamps) ledger.promise(stamp);
  return { ledger, content: bytes };
}

/** A faultless way to `content`, for a test to spoil. */
const doorTo = (content) => ({
  kind: 'NBD',
  sizeBytes: content.length,
  read: async (offset, length) => Buffer.from(content.subarray(offset, offset + length)),
  write: async (offset, bytes) => bytes.copy(content, offset),
  writeForced: async (offset, bytes) => bytes.copy(content, offset),
  zero: async (offset, length) => content.fill(0, offset, offset + length),
  zeroRanges: async () => [],
  flush: async () => {},
});

const failWithEio = () => Promise.reject(new Error('EIO'));

const SPOILED_CONTENT = {
  'unproven zeroes': [(content) => content.fill(0, BLOCK_BYTES, 2 * BLOCK_BYTES), /block 1 .* holds zeroes/],
  "another image's bytes": [(content) => fullImage(99).content.copy(content), /holds .* of image #99/],
  'a misplaced block': [(content) => content.copy(content, 0, BLOCK_BYTES), /block 0 .* holds version 1 of block 1/],
  'one wrong bit': [(content) => content.writeUInt8(content.at(-1) ^ 1, SIZE_BYTES - 1), /block 7 .* holds torn/],
};

test('a read of a file may have part of a write in flight, and no other mixture', () => {
  const { ledger, content } = fullImage(1);
  const expected = ledger.expect();
  const { stamps, bytes } = ledger.send(0, 1);
  const mixed = Buffer.concat([bytes.subarray(0, 1000), content.subarray(1000, BLOCK_BYTES)]);
  assert.match(expected.faultIn(0, mixed), /torn/);
  ledger.mayInterleave = true;
  assert.equal(expected.faultIn(0, mixed), undefined);
  assert.match(expected.faultIn(0, Buffer.from(mixed).fill(0, 2000, 2100)), /torn/);
  ledger.promise(stamps[0]);
  assert.match(ledger.expect().faultIn(0, mixed), /torn/);
});

describe('the judge of writers', () => {
  function setUp(cacheMode) {
    const { ledger, content } = fullImage(1);
    const [door, before] = [doorTo(content), Buffer.from(content)];
    const writer = new Writer(new Trial(1), { label: 'it', ledger, doors: [door], cacheMode, random: new Random(1) });
    return { ledger, content, before, door, writer, send: (kind) => writer.request(door, kind, 0, BLOCKS) };
  }

  for (const [name, [spoil, complaint]] of Object.entries(SPOILED_CONTENT)) {
    test(`catches ${name}`, async () => {
      const { ledger, content, send } = setUp('off');
      assert.ok(await send('read'));
      spoil(content);
      await assert.rejects(send('read'), complaint);
      assert.throws(() => ledger.settle(content), complaint);
    });
  }

  test('catches a stale read, even of what was not flushed', async () => {
    for (const kind of ['write', 'zero']) {
      const { content, before, send } = setUp('writeback');
      assert.ok((await send(kind)) && (await send('read')));
      before.copy(content);
      await assert.rejects(send('read'), /holds version 1 .* not version 2/);
    }
  });

  test('catches data that a map calls a hole', async () => {
    const { door, send } = setUp('off');
    door.zeroRanges = async () => [{ offset: BLOCK_BYTES, length: BLOCK_BYTES }];
    await assert.rejects(send('zeroRanges'), /block 1 .* holds zeroes/);
  });

  test('catches the loss of each kind of promised write', async () => {
    const promises = [
      ['off', 'write'],
      ['writethrough', 'zero'],
      ['writeback', 'writeForced'],
      ['writeback', 'write', 'flush'],
    ];
    for (const [cacheMode, ...kinds] of promises) {
      const { ledger, before, send } = setUp(cacheMode);
      for (const kind of kinds) await send(kind);
      assert.throws(() => ledger.settle(before), /holds version 1 .* not version 2/);
    }
  });

  test('lets an unflushed write be lost, but neither come back nor be flushed', async () => {
    const { ledger, content, before, writer, send } = setUp('writeback');
    await send('write');
    assert.equal(ledger.settle(before, writer.answered), BLOCKS);
    assert.match(ledger.expect().faultIn(0, content), /holds version 2 .* not version 1$/);
    await assert.rejects(send('flush'), /was promised, but is lost/);
  });

  test('catches an error from a healthy gateway, and an answer from a fenced one', async () => {
    const { door, writer, send } = setUp('off');
    door.flush = failWithEio;
    await assert.rejects(send('flush'), /flush failed: EIO/);
    writer.supersede();
    assert.equal(await send('flush'), false);
    await assert.rejects(send('read'), /succeeded on a gateway that has lost the image/);
  });
});

describe('the judge of readers and copies', () => {
  function setUp() {
    const { ledger, content } = fullImage(1);
    const [names, door] = [new Names(), doorTo(content)];
    names.add('disk', ledger);
    const open = (name = 'disk', each = door) =>
      Reader.open({ trial: new Trial(1), names }, name, 'it', async () => each);
    const judgeCopy = async (bytes) => (await names.lookUp('disk', () => {})).lookup.judgeCopy(bytes);
    return { ledger, content, names, door, open, judgeCopy };
  }

  for (const [name, [spoil, complaint]] of Object.entries(SPOILED_CONTENT)) {
    test(`catches ${name}, even where an error would be in order`, async () => {
      const { ledger, content, open, judgeCopy } = setUp();
      const reader = await open();
      await reader.readAll();
      await judgeCopy(content);
      ledger.mayFail = true;
      spoil(content);
      await assert.rejects(reader.readAll(), complaint);
      await assert.rejects(judgeCopy(content), complaint);
    });
  }

  test('catches data that a map calls a hole', async () => {
    const { door, open } = setUp();
    door.zeroRanges = async () => [{ offset: 0, length: BLOCK_BYTES }];
    await assert.rejects((await open()).readAll(), /block 0 .* holds zeroes/);
  });

  test('catches a volume or a copy that ends early', async () => {
    const { content, door, open, judgeCopy } = setUp();
    await assert.rejects(judgeCopy(content.subarray(0, BLOCK_BYTES)), /has 32768 bytes, not 4096/);
    await assert.rejects(open('disk', doorTo(Buffer.alloc(0))), /never had 0 bytes/);
    door.read = async () => Buffer.alloc(0);
    await assert.rejects((await open()).readAll(), /does not end at 0/);
  });

  test('allows an error only once the volume was disturbed', async () => {
    const { ledger, door, open } = setUp();
    const reader = await open();
    door.read = failWithEio;
    await assert.rejects(reader.readAll(), /failed on a healthy volume/);
    ledger.mayFail = true;
    await reader.readAll();
    assert.ok(reader.hasFailed);
  });

  test('holds a reader to one image while a name changes hands, and a new reader to the new image', async () => {
    const { ledger, content, names, door, open } = setUp();
    const [before, other] = [Buffer.from(content), fullImage(2)];
    names.add('disk', other.ledger);
    const reader = await open();
    await reader.readAll();
    other.content.copy(content);
    await assert.rejects(reader.readAll(), /of image #1 holds .* of image #2/);
    names.drop('disk', ledger);
    await (await open()).readAll();
    await assert.rejects((await open('disk', doorTo(before))).readAll(), /of image #2 holds .* of image #1/);
    await assert.rejects(open('gone', door), /it was found, but there is none/);
  });

  test('catches data that survives a shrink', async () => {
    const { ledger, content, judgeCopy } = setUp();
    for (const sizeBytes of [BLOCK_BYTES, SIZE_BYTES]) await ledger.resize(sizeBytes, () => {});
    await assert.rejects(judgeCopy(content), /block 1 .* not version 2 \(zeroes\)/);
    await judgeCopy(content.fill(0, BLOCK_BYTES));
  });

  test('catches a snapshot that lacks an answered write, and an increment that has left out a change', () => {
    const { ledger, content: older } = fullImage(1);
    const { bytes: newer } = ledger.send(0, BLOCKS);
    const snapshot = new Snapshot('newer', ledger, new Uint32Array(BLOCKS).fill(2));
    assert.throws(() => snapshot.pin(older), /holds version 1 .* not version 2/);
    snapshot.pin(newer);
    assert.equal(snapshot.expect().faultIn(0, newer), undefined);
    const skipped = Buffer.concat([newer.subarray(0, -BLOCK_BYTES), older.subarray(-BLOCK_BYTES)]);
    assert.match(snapshot.expect().faultIn(0, skipped), /block 7 of snapshot newer .* holds version 1/);
  });

  test('lets a command fail only with a message', () => {
    assert.equal(judgeExit('it', { status: 1, stderr: 'blockgate: it has gone\n' }), false);
    assert.throws(() => judgeExit('it', { status: 1, stderr: 'TypeError: oops\n' }), /ended with 1/);
    assert.throws(() => judgeExit('it', { status: 'SIGSEGV', stderr: '' }), /ended with SIGSEGV/);
  });
});
