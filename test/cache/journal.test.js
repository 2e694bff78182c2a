import assert from 'node:assert/strict';
import { test } from 'node:test';
import { crc32 } from 'node:zlib';
import { Journal, MAX_JOURNAL_BYTES } from '#dist/cache/journal.js';
import { dataAt, entryAt, readJournal } from '#dist/cache/journal-format.js';
import { Block } from '#dist/native/arena.js';
import { viewOf } from '#dist/native/ffi.js';
import { reserveMemory } from '#dist/native/memory.js';
import { page, textOf } from '../support/pages.js';

const ID = '0c3d7a4e-51b2-4f6a-8d19-e2a7c5b40f33';
const checksum = (initial, address, length) => crc32(viewOf(address, length), initial);

function makeJournal() {
  const memory = { id: ID, address: reserveMemory(MAX_JOURNAL_BYTES), sizeBytes: 4096 };
  memory.grow = memory.shrink = (sizeBytes) => Boolean(Object.assign(memory, { sizeBytes }));
  const [journal, source] = [new Journal(memory, checksum), Block.take(4096)];
  return {
    journal,
    memory,
    bytes: viewOf(memory.address, MAX_JOURNAL_BYTES),
    keep(offset, text) {
      page(text).copy(source.bytes);
      assert.ok(journal.makeRoom(1));
      journal.keep(offset, 1, source.address);
    },
    read: async (id = ID) =>
      (await readJournal(memory, id, checksum)).map(({ offset, address }) => [offset, textOf(viewOf(address, 4096))]),
  };
}

test('a journal holds the latest copy of each unsaved page, and overwriting does not make it grow', async () => {
  const { journal, memory, keep, read } = makeJournal();
  keep(2 ** 52, 'far');
  keep(4096, 'saved');
  const { sizeBytes } = memory;
  for (let version = 1; version <= 1000; version++) keep(0, `version ${version}`);
  journal.release(4096);
  journal.shrink();
  assert.equal(memory.sizeBytes, sizeBytes);
  assert.deepEqual(await read(), [
    [0, 'version 1000'],
    [2 ** 52, 'far'],
  ]);
});

test('a journal that has shrunk in part is whole, and can be filled again', async () => {
  const { journal, memory, keep, read } = makeJournal();
  const offsets = Array.from({ length: 4500 }, (_, number) => number * 4096);
  for (const offset of offsets) keep(offset, 'first');
  for (const offset of offsets) journal.release(offset);
  const { sizeBytes } = memory;
  journal.shrink();
  assert.ok(memory.sizeBytes > 4096 && memory.sizeBytes < sizeBytes);
  assert.deepEqual(await read(), []);
  for (const offset of offsets) keep(offset, `at ${offset}`);
  assert.deepEqual(
    await read(),
    offsets.map((offset) => [offset, `at ${offset}`]),
  );
});

test('a kill at any step of an overwrite leaves the old page or the new', async (t) => {
  const { memory, bytes, keep } = makeJournal();
  for (const text of ['first', 'old']) keep(0, text);
  const moments = [];
  const { setInt32 } = DataView.prototype;
  t.mock.method(DataView.prototype, 'setInt32', function (...args) {
    moments.push(Buffer.from(bytes.subarray(0, memory.sizeBytes)));
    return setInt32.apply(this, args);
  });
  keep(0, 'new');
  const found = [];
  for (const moment of moments) {
    moment.copy(bytes);
    const [{ address }] = await readJournal(memory, ID, checksum);
    found.push(textOf(viewOf(address, 4096)));
  }
  assert.deepEqual(found, ['old', 'new']);
});

test('a journal that is damaged, wiped, cut short or foreign is refused', async () => {
  const { memory, bytes, keep, read } = makeJournal();
  keep(8192, 'data');
  const span = (start, length) => Array.from({ length }, (_, index) => start + index);
  for (const at of [...span(0, 52), ...span(entryAt(0), 28), entryAt(1), dataAt(0), dataAt(0) + 4095]) {
    bytes[at] ^= 1;
    await assert.rejects(read(), Error, `a wrong bit in byte ${at}`);
    bytes[at] ^= 1;
  }
  assert.deepEqual(await read(), [[8192, 'data']]);
  await assert.rejects(read(ID.replace(/.$/, '4')), /another gateway or image/);
  bytes.fill(0, entryAt(0), dataAt(0));
  await assert.rejects(read(), /slot 0 is damaged/);
  for (memory.sizeBytes of [memory.sizeBytes - 1, 0]) await assert.rejects(read(), /cut short/);
});

test('a write of many pages is kept whole, across chunks and in scattered slots', async () => {
  const { journal, keep, read } = makeJournal();
  for (let number = 0; number < 40; number++) keep(number * 4096, 'old');
  for (let number = 0; number < 40; number += 3) journal.release(number * 4096);
  const source = Block.take(300 * 4096);
  const expected = Array.from({ length: 300 }, (_, number) => [number * 4096, `page ${number}`]);
  for (const [offset, text] of expected) page(text).copy(source.bytes, offset);
  for (let round = 0; round < 2; round++) {
    assert.ok(journal.makeRoom(300));
    journal.keep(0, 300, source.address);
    assert.deepEqual(await read(), expected);
  }
});
