/** Samples of what released versions store. Every later version must understand them as they stand here. */
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { readJournal } from '#dist/cache/journal-format.js';
import { OwnerRecord } from '#dist/gateway/backends/rbd/owner-record.js';
import { decodeMark, encodeMark, NO_MARK } from '#dist/gateway/backends/rbd/write-mark.js';
import { DamageMap } from '#dist/gateway/backends/rebuilt/damage-map.js';
import { Block } from '#dist/native/arena.js';
import { loadCrc32c } from '#dist/native/crc32c.js';
import { ResumeFile } from '#dist/src/volumes/download/resume-file.js';
import { needsCeph } from './support/needs.js';
import { page } from './support/pages.js';
import { scratchFolder } from './support/scratch.js';

test('a resume file of format 1', async (t) => {
  const path = join(scratchFolder(t), 'vm.img');
  const samples = [
    '{"format":1,"source":"rados:rbd/vm","sizeBytes":8388608,"syncedBytes":4194304,"fingerprint":"9f2c","damageMap":"/srv/vm.damage"}\n',
    '{"format":1,"source":"rbd:rbd/vm@tue","sizeBytes":8388608,"syncedBytes":0,"from":"mon"}\n',
  ];
  for (const sample of samples) {
    writeFileSync(`${path}.resume`, sample);
    assert.deepEqual(await new ResumeFile(path).read(), JSON.parse(sample));
  }
});

test("a damage map's lines, which are only added to", async (t) => {
  const path = join(scratchFolder(t), 'vm.damage');
  const line = (offset) =>
    `{"offset":${offset},"length":4096,"object":"rbd_data.ab.0000000000000000","error":"lost","source":"rados:rbd/vm"}\n`;
  writeFileSync(path, line(0));
  const map = await DamageMap.open(path, 'rados:rbd/vm');
  await map.record({ offset: 8192, length: 4096, object: 'rbd_data.ab.0000000000000000', error: 'lost' });
  assert.equal(readFileSync(path, 'utf8'), line(0) + line(8192));
});

test("a lock owner's record: its boot id, under a digest of its cluster and address", async (t) => {
  process.env.BLOCKGATE_STATE_DIR = scratchFolder(t);
  const folder = join(process.env.BLOCKGATE_STATE_DIR, 'rbd-owners');
  const path = join(folder, '361b5462bff2dcd0adb604ea315d7e797428e8b209c3927b5ce7b5243720d3c1');
  const record = new OwnerRecord('6f1e0c52-7d0b-4c8e-9a55-3b1f2f6d9e10', '192.0.2.7:0/1759009205');
  mkdirSync(folder);
  assert.equal(await record.fate(), 'unknown');
  writeFileSync(path, '0c3d7a4e-51b2-4f6a-8d19-e2a7c5b40f33');
  assert.equal(await record.fate(), 'other-boot');
  writeFileSync(path, readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim());
  assert.equal(await record.fate(), 'dead');
});

test('a write-back mark of format 1', () => {
  const image = '6f1e0c52-7d0b-4c8e-9a55-3b1f2f6d9e10/2/10a4c1d7e3b9';
  const unsaved = { journal: '0c3d7a4e-51b2-4f6a-8d19-e2a7c5b40f33', tenure: '9b1d5f70-2c6e-4a83-b7d4-51e0a3c8f926' };
  const sample = `{"format":1,"image":"${image}","epoch":"e","owesReport":true,"unsaved":{"journal":"${unsaved.journal}","tenure":"${unsaved.tenure}"}}`;
  const mark = { epoch: 'e', owesReport: true, unsaved };
  assert.deepEqual(decodeMark(sample, image, 'vm'), mark);
  assert.equal(encodeMark(mark, image), sample);
  assert.equal(decodeMark(sample, `${image}0`, 'clone'), NO_MARK);
  assert.throws(() => decodeMark(sample.replace(':1,', ':2,'), image, 'vm'), /format 2, from a later release/);
  for (const unreadable of ['', 'null', sample.slice(0, -1), sample.replace(unsaved.journal, '../journal')]) {
    assert.deepEqual(decodeMark(unreadable, image, 'vm').unsaved, { journal: '', tenure: '' });
  }
});

for (const [format, entry, start, length] of [
  [1, '6b6570747cfd477400200000010000000700000000000000', 0, 4096],
  [2, '6b657074daa6ae1c002000000100000007000000000000000002000c', 512, 512],
]) {
  test(`a journal of format ${format}`, needsCeph(), async () => {
    const id = '0c3d7a4e-51b2-4f6a-8d19-e2a7c5b40f33';
    const sizeBytes = 130 * 4096;
    const { address, bytes } = Block.take(sizeBytes);
    bytes.write(`BGJOURNL${String.fromCharCode(format)}\0\0\0\x01\0\xfe\xff${id}`, 'latin1');
    bytes.fill('free', 4096, 8192);
    bytes.write(entry, 4096 + 32, 'hex');
    page('sample').copy(bytes, 3 * 4096);
    assert.deepEqual(await readJournal({ address, sizeBytes }, id, loadCrc32c()), [
      { offset: 2 ** 32 + 8192 + start, length, address: address + 3 * 4096 + start, sequence: 7 },
    ]);
  });
}
