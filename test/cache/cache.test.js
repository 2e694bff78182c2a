import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Budget, createSharedBudget } from '#dist/cache/budget.js';
import { CacheCounter } from '#dist/cache/contracts.js';
import { CacheStore } from '#dist/cache/store.js';
import { VolumeCache } from '#dist/cache/volume-cache.js';
import { Block } from '#dist/native/arena.js';
import { viewOf } from '#dist/native/ffi.js';
import { libc } from '#dist/native/libc.js';
import { GIB, KIB, MIB } from '../support/scratch.js';

const EIO = 5;
const source = Block.take(4 * MIB);
source.bytes.fill(1);

/** A backing full of nines that records what it is asked, and answers when told. */
class Backing {
  sizeBytes = 1024 * GIB;
  reads = [];
  writes = [];
  held = [];
  isHolding = false;
  writeErrno = 0;

  #answer(done, errno) {
    if (this.isHolding) this.held.push(() => done.complete(errno));
    else done.complete(errno);
  }

  release() {
    this.isHolding = false;
    while (this.held.length > 0) this.held.shift()();
  }

  readVector(offset, vector, done) {
    this.reads.push([offset, vector.totalBytes]);
    for (let at = 0; at < vector.count; at++) libc.memset(vector.addressAt(at), 9, vector.lengthAt(at));
    this.#answer(done, 0);
  }

  writeVector(offset, vector, done) {
    this.write(offset, vector.totalBytes, 0, done);
  }

  write(offset, length, _address, done) {
    this.writes.push([offset, length]);
    this.#answer(done, this.writeErrno);
  }

  flush(done) {
    done.complete(0);
  }
}

function volumeOn(store, writeBack = false) {
  const backing = new Backing();
  const counters = new Float64Array(Object.keys(CacheCounter).length);
  const cache = new VolumeCache(store, backing, { writeBack, counters });
  const outcomes = [];
  const complete = (errno) => outcomes.push(errno);
  const takeMemory = (address, length, lender) => lender.release(address, length);
  const read = (offset, length) => cache.reader.lend(offset, length, { takeMemory, complete });
  return {
    backing,
    cache,
    outcomes,
    read,
    write: (offset, length) => cache.write(offset, length, source.address, { complete }),
    flush: () => cache.flush({ complete }),
    heldBytes: () => counters[CacheCounter.HELD_BYTES],
    /** Reads a range backwards, so that it looks random. Returns how many reads missed. */
    touch(offset, length) {
      const before = counters[CacheCounter.MISSES];
      for (let at = offset + length - 64 * KIB; at >= offset; at -= 64 * KIB) read(at, 64 * KIB);
      return counters[CacheCounter.MISSES] - before;
    },
  };
}

function threads(sizeBytes, count) {
  const [budget, clock] = [createSharedBudget(sizeBytes, count), { nowMs: 0 }];
  return Array.from({ length: count }, (_, index) => new CacheStore(new Budget(budget, index), clock));
}

const volume = (sizeBytes, writeBack) => volumeOn(threads(sizeBytes, 1)[0], writeBack);

test('a cold 4 KiB read fetches 4 KiB, and concurrent misses share it', () => {
  const { backing, read, outcomes } = volume(64 * MIB);
  backing.isHolding = true;
  read(GIB + 4096, 4096);
  read(GIB + 5000, 100);
  read(GIB, 3 * 4096);
  assert.deepEqual(outcomes, []);
  backing.release();
  read(GIB + 1, 9000);
  assert.deepEqual(outcomes, [0, 0, 0, 0]);
  assert.deepEqual(backing.reads, [
    [GIB + 4096, 4096],
    [GIB, 4096],
    [GIB + 8192, 4096],
  ]);
});

test('bytes on loan stay as they were through a write and an eviction', () => {
  const { cache, write, touch } = volume(MIB);
  const lent = [];
  cache.reader.lend(0, 4096, { takeMemory: (address, length) => lent.push(viewOf(address, length)), complete() {} });
  write(0, 100);
  touch(GIB, 8 * MIB);
  write(8 * MIB, 4 * MIB);
  assert.deepEqual(lent, [Buffer.alloc(4096, 9)]);
});

test('a sequential reader has fetches running in several objects ahead of it', () => {
  const { backing, read } = volume(GIB);
  for (let at = 0; at < 4 * MIB; at += 128 * KIB) read(at, 128 * KIB);
  const furthest = Math.max(...backing.reads.map(([offset, length]) => offset + length));
  assert.ok(furthest >= 12 * MIB && furthest <= 24 * MIB, `${furthest}`);
  assert.equal(
    backing.reads.reduce((sum, [, length]) => sum + length, 0),
    furthest,
    'nothing is fetched twice',
  );
});

test('a scan of many times the cache, read or written, leaves the working set', () => {
  const { read, write, touch } = volume(64 * MIB);
  touch(GIB, 40 * MIB);
  for (let at = 0; at < 256 * MIB; at += 256 * KIB) read(at, 256 * KIB);
  for (let at = 2 * GIB; at < 2 * GIB + 256 * MIB; at += MIB) write(at, MIB);
  assert.equal(touch(GIB, 40 * MIB), 0);
});

test('data that is streamed again and again displaces a working set that is no longer used', () => {
  const { backing, read, touch } = volume(64 * MIB);
  touch(GIB, 60 * MIB);
  const pass = () => {
    backing.reads = [];
    for (let at = 0; at < 24 * MIB; at += MIB) read(at, MIB);
    return backing.reads.length;
  };
  assert.deepEqual([pass(), pass(), pass(), pass()].slice(3), [0]);
});

test('a miss with cached pages in between is one fetch, unless many lie between', () => {
  const { backing, read } = volume(64 * MIB);
  for (const page of [5, 3, 1]) read(page * 4096, 4096);
  read(GIB + 4096, 20 * 4096);
  backing.reads = [];
  read(0, 8 * 4096);
  read(GIB, 22 * 4096);
  assert.deepEqual(backing.reads, [
    [0, 8 * 4096],
    [GIB, 4096],
    [GIB + 21 * 4096, 4096],
  ]);
});

/** Sends requests of 1 MiB in an order that no read-ahead follows. */
function scattered(request, offset, count) {
  for (let at = count - 1; at >= 0; at--) request(offset + at * MIB, MIB);
}

test('large reads pass a full cache by, unless they come again', () => {
  const { backing, read, touch } = volume(64 * MIB);
  touch(GIB, 60 * MIB);
  scattered(read, 2 * GIB, 200);
  assert.equal(touch(GIB, 60 * MIB), 0);
  const fetchesOfPass = () => {
    backing.reads = [];
    scattered(read, 0, 6);
    return backing.reads.length;
  };
  assert.deepEqual([fetchesOfPass(), fetchesOfPass(), fetchesOfPass()], [6, 6, 0]);
});

test('a cache with room keeps a large read at once', () => {
  const { backing, read } = volume(64 * MIB);
  for (let pass = 0; pass < 2; pass++) scattered(read, 0, 32);
  assert.equal(backing.reads.length, 32);
});

test('large writes are kept only once such writes are read back, or over data that is in use', () => {
  const { backing, read, write, touch, heldBytes } = volume(256 * MIB);
  scattered(write, 0, 8);
  assert.equal(heldBytes(), 0);
  touch(GIB, 4 * MIB);
  scattered(write, GIB, 4);
  assert.equal(touch(GIB, 4 * MIB), 0);
  scattered(read, 0, 8);
  backing.reads = [];
  for (let round = 1; round <= 10; round++) {
    scattered(write, round * 16 * MIB, 8);
    scattered(read, round * 16 * MIB, 8);
  }
  assert.deepEqual(backing.reads, []);
});

for (const writeBack of [false, true]) {
  test(`writes off the grid of pages fetch nothing, and can be read back${writeBack ? ' in write-back' : ''}`, () => {
    const { backing, read, write, flush } = volume(64 * MIB, writeBack);
    for (const at of [3584, 3584 + 8192]) write(at, 8192);
    write(GIB + 512, 512);
    read(GIB + 512, 512);
    read(3584, 2 * 8192);
    flush();
    assert.deepEqual(backing.reads, []);
    if (writeBack)
      assert.deepEqual(backing.writes, [
        [3584, 2 * 8192],
        [GIB + 512, 512],
      ]);
  });
}

test('the rest of a page is fetched around its unsaved bytes, for a read or for a write that would leave a gap', () => {
  const { backing, cache, write, flush } = volume(64 * MIB, true);
  const bytesAt = (offset) => {
    const target = Block.take(4096);
    cache.reader.read(offset, 4096, target.address, { complete() {} });
    return target.bytes;
  };
  for (const at of [512, GIB + 512, GIB + 2048]) write(at, 512);
  assert.deepEqual(backing.reads, [[GIB, 4096]]);
  assert.deepEqual(bytesAt(0), Buffer.alloc(4096, 9).fill(1, 512, 1024));
  assert.deepEqual(bytesAt(GIB), Buffer.alloc(4096, 9).fill(1, 512, 1024).fill(1, 2048, 2560));
  flush();
  assert.deepEqual(backing.writes, [
    [0, 4096],
    [GIB, 4096],
  ]);
});

test('an object full of pages that were written in part is read whole', () => {
  const { cache, write } = volume(64 * MIB, true);
  const [target, expected] = [Block.take(4 * MIB), Buffer.alloc(4 * MIB, 9)];
  for (let at = 512; at < 4 * MIB; at += 4096) {
    write(at, 512);
    expected.fill(1, at, at + 512);
  }
  cache.reader.read(0, 4 * MIB, target.address, { complete() {} });
  assert.ok(target.bytes.equals(expected));
});

test('the budget counts the bookkeeping of scattered pages too', () => {
  const [store] = threads(8 * MIB, 1);
  const { read, heldBytes } = volumeOn(store);
  for (let object = 0; object < 10_000; object++) read(object * 4 * MIB, 4096);
  store.rebalance();
  assert.ok(store.budget.freeBytes >= 0 && store.pool.usedPages * 4096 <= 8 * MIB);
  assert.ok(heldBytes() > 3 * MIB && heldBytes() < 4 * MIB);
});

test('the budget flows to the busy thread, and back, but not to a scan', () => {
  const stores = threads(64 * MIB, 2);
  const [first, second] = stores.map((store) => volumeOn(store));
  const repeat = (work) => {
    for (let tick = 0; tick < 30; tick++) {
      work(tick);
      stores[0].clock.nowMs += 100;
      for (const store of stores) store.rebalance();
    }
  };
  repeat(() => first.touch(0, 48 * MIB));
  repeat(() => second.touch(0, 48 * MIB));
  assert.equal(second.touch(0, 48 * MIB), 0);
  repeat(() => first.touch(0, 40 * MIB));
  assert.equal(first.touch(0, 40 * MIB), 0);
  second.cache.forgetClean();
  repeat((tick) => {
    for (let at = 0; at < 16 * MIB; at += MIB) second.read(GIB + tick * 16 * MIB + at, MIB);
  });
  assert.equal(first.touch(0, 40 * MIB), 0);
  assert.ok(first.heldBytes() + second.heldBytes() <= 64 * MIB);
});

test('write-back merges neighbours, and scattered writes across the data between them', () => {
  const { backing, write, flush, outcomes } = volume(64 * MIB, true);
  for (const page of [3, 1, 2, 0, 1]) write(page * 4096, 4096);
  for (let page = 0; page < 1024; page += 8) write(GIB + page * 4096, 4096);
  assert.deepEqual(backing.writes, []);
  flush();
  assert.deepEqual(backing.writes, [
    [0, 4 * 4096],
    [GIB, 1017 * 4096],
  ]);
  assert.deepEqual(outcomes, Array(134).fill(0));
});

test('write-back writes old data by itself', () => {
  const [store] = threads(64 * MIB, 1);
  const { backing, cache, write } = volumeOn(store, true);
  write(0, 4096);
  store.clock.nowMs += 1000;
  cache.tick();
  assert.deepEqual([backing.writes, cache.dirtyBytes], [[[0, 4096]], 0]);
});

test('a stalled backing slows its own writers, bounds dirty bytes, and spares other volumes', () => {
  const [store] = threads(32 * MIB, 1);
  const [stalled, other] = [volumeOn(store, true), volumeOn(store, true)];
  stalled.backing.isHolding = true;
  for (let at = 0; at < 64 * MIB; at += MIB) stalled.write(at, MIB);
  assert.deepEqual([stalled.outcomes.length, stalled.cache.dirtyBytes], [16, 16 * MIB]);
  for (let at = 0; at < 8 * MIB; at += MIB) other.write(at, MIB);
  assert.deepEqual(other.outcomes, Array(8).fill(0));
  stalled.backing.release();
  assert.deepEqual(stalled.outcomes, Array(64).fill(0));
});

test('write-out leaves most of the queue to waiting reads', () => {
  const inFlightAtFlush = (hasReader) => {
    const { backing, read, write, flush } = volume(64 * MIB, true);
    for (let object = 0; object < 100; object++) write(object * 4 * MIB, 4096);
    backing.isHolding = true;
    if (hasReader) read(GIB, 4096);
    flush();
    return backing.writes.length;
  };
  assert.deepEqual([inFlightAtFlush(false), inFlightAtFlush(true)], [32, 4]);
});

test('a failed write-back keeps its data, and fails the next flush even if a retry has succeeded', () => {
  const [store] = threads(64 * MIB, 1);
  const { backing, cache, write, flush, outcomes } = volumeOn(store, true);
  write(0, 4096);
  for (const [errno, dirtyBytes] of [
    [EIO, 4096],
    [0, 0],
  ]) {
    backing.writeErrno = errno;
    store.clock.nowMs += 1000;
    cache.tick();
    assert.equal(cache.dirtyBytes, dirtyBytes);
  }
  flush();
  flush();
  assert.deepEqual(outcomes, [0, EIO, 0]);
});

test('an abandoned cache writes nothing more, and says so', () => {
  const { backing, cache, write, flush, outcomes } = volume(64 * MIB, true);
  write(0, 4096);
  cache.abandon(EIO);
  write(4096, 4096);
  flush();
  flush();
  assert.deepEqual([outcomes, backing.writes], [[0, EIO, EIO, EIO], []]);
});
