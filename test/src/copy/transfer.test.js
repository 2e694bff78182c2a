import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { BaseDevice } from '#dist/gateway/devices/base.js';
import { clipRanges, mergeRanges } from '#dist/gateway/ranges.js';
import { Block } from '#dist/native/arena.js';
import { viewOf } from '#dist/native/ffi.js';
import { copyDevice } from '#dist/src/copy/copy-device.js';
import { transfer } from '#dist/src/copy/transfer.js';
import { BufferDevice } from '../../support/buffer-device.js';
import { GIB, KIB, MIB, seededBytes } from '../../support/scratch.js';

const SIZE = 5 * MIB + 123;
const NOISE = seededBytes('transfer', SIZE);
const ranges = fc
  .array(fc.tuple(fc.nat(SIZE), fc.nat(3 * MIB)), { maxLength: 4 })
  .map((pairs) => clipRanges(mergeRanges(pairs.map(([offset, length]) => ({ offset, length }))), 0, SIZE));

test('a copy equals its source in the ranges asked for, and leaves the rest', async () => {
  const property = fc.asyncProperty(
    ranges,
    ranges,
    fc.option(ranges, { nil: undefined }),
    fc.boolean(),
    async (data, zeroed, asked, targetIsZero) => {
      const source = new BufferDevice(Buffer.alloc(SIZE));
      for (const { offset, length } of data) NOISE.copy(source.bytes, offset, offset, offset + length);
      source.dataRanges = async (offset, length) => clipRanges(mergeRanges([...data, ...zeroed]), offset, length);
      const target = new BufferDevice(Buffer.alloc(SIZE + 1, targetIsZero ? 0 : 7));
      const expected = Buffer.from(target.bytes);
      const wanted = asked ?? [{ offset: 0, length: SIZE }];
      for (const { offset, length } of wanted) source.bytes.copy(expected, offset, offset, offset + length);
      const { dataBytes, zeroBytes } = await copyDevice(source, target, { ranges: asked, targetIsZero });
      assert.ok(target.bytes.equals(expected));
      assert.equal(
        dataBytes + zeroBytes,
        wanted.reduce((sum, { length }) => sum + length, 0),
      );
    },
  );
  await fc.assert(property, { numRuns: 40 });
});

/** Reads as ones inside `data`, and completes out of order. */
class SlowDevice extends BaseDevice {
  reads = 0;
  inFlight = 0;
  mostInFlight = 0;
  questions = 0;

  constructor(sizeBytes, data, failingOffset) {
    super();
    Object.assign(this, { sizeBytes, data, failingOffset });
  }

  read(offset, length, address, done) {
    this.mostInFlight = Math.max(this.mostInFlight, ++this.inFlight);
    setTimeout(
      () => {
        viewOf(address, length).fill(1);
        this.inFlight--;
        done.complete(offset === this.failingOffset ? 5 : 0);
      },
      30 - (this.reads++ % 3) * 10,
    );
  }

  async dataRanges(offset, length) {
    this.questions++;
    return clipRanges(this.data, offset, length);
  }
}

const scattered = (count, strideBytes) =>
  Array.from({ length: count }, (_, index) => ({ offset: index * strideBytes, length: 4 * KIB }));
const IDLE_SINK = { data: async () => {}, zeroes: async () => {} };

test('10 TiB cost only their data, read in parallel and handed over in order', async () => {
  const source = new SlowDevice(10240 * GIB, [...scattered(60, MIB), { offset: 9000 * GIB, length: 4 * KIB }]);
  let at = 0;
  const take = async ({ offset, length }) => {
    assert.equal(offset, at);
    at += length;
  };
  const { dataBytes } = await transfer(source, { isSequential: true, data: take, zeroes: take });
  assert.deepEqual([at, dataBytes, source.reads], [source.sizeBytes, 61 * 4 * KIB, 61]);
  assert.ok(source.questions < 200 && source.mostInFlight > 1 && source.mostInFlight <= 16);
});

test('a failure or an abort leaves nothing in flight, and no progress beyond it', async () => {
  const lentBefore = Block.lentBytes;
  const failing = new SlowDevice(GIB, scattered(100, MIB), 20 * MIB);
  let position = 0;
  const onProgress = (_doneBytes, reached) => {
    position = reached;
  };
  await assert.rejects(transfer(failing, IDLE_SINK, { onProgress }), /cannot read 4096 bytes at 20971520/);
  assert.deepEqual([position, failing.inFlight], [20 * MIB, 0]);

  const aborted = new SlowDevice(GIB, scattered(100, MIB));
  const controller = new AbortController();
  await assert.rejects(
    transfer(aborted, IDLE_SINK, { signal: controller.signal, onProgress: () => controller.abort() }),
    /interrupted/,
  );
  assert.ok(aborted.reads < 20);
  assert.deepEqual([aborted.inFlight, Block.lentBytes], [0, lentBefore]);
});

test('a target that is too small is refused untouched', async () => {
  const target = new BufferDevice(Buffer.alloc(10));
  await assert.rejects(copyDevice(new BufferDevice(Buffer.alloc(11, 1)), target, { targetIsZero: true }), /do not fit/);
  assert.deepEqual(target.bytes, Buffer.alloc(10));
});
