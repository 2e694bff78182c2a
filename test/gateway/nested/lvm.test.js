import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { crc32Register } from '#dist/gateway/layout/crc32.js';
import { Survey } from '#dist/gateway/nested/survey.js';
import { BufferDevice } from '../../support/buffer-device.js';
import { damageAt, damaged, resultOrRefusal } from '../../support/corruption.js';
import { KIB, seededBytes } from '../../support/scratch.js';

const [AREA_AT, AREA_BYTES, DATA_AT, EXTENT_BYTES] = [4 * KIB, 4 * KIB, 8 * KIB, 4 * KIB];
const checksum = (bytes) => crc32Register(bytes, 0xf597a6cf);

const metadata = ({ seqno = 2, name = 'data', id = 'group' } = {}) => `vg {
id = "${id}" # "a comment
seqno = ${seqno}
extent_size = 8
physical_volumes { pv0 { id = "${'a'.repeat(32)}" pe_start = 16 } pv1 { id = "${'b'.repeat(32)}" pe_start = 16 } }
logical_volumes {
${name} {
status = ["READ", "VISIBLE"]
segment_count = 2
segment1 { start_extent = 0 extent_count = 1 type = "striped" stripe_count = 1 stripes = [ "pv1", 3 ] }
segment2 { start_extent = 1 extent_count = 2 type = "striped" stripe_count = 2 stripe_size = 4 stripes = [ "pv0", 0, "pv1", 1 ] }
} } }
description = "a \\"quoted\\" {word}"
`;

function seal(bytes) {
  bytes.writeUInt32LE(checksum(bytes.subarray(512 + 20, 1024)), 512 + 16);
  bytes.writeUInt32LE(checksum(bytes.subarray(AREA_AT + 4, AREA_AT + 512)), AREA_AT);
  return bytes;
}

/** A physical volume of four extents, whose metadata wraps around the end of its area. */
function physicalVolume(letter, text = metadata()) {
  const bytes = Buffer.concat([Buffer.alloc(DATA_AT), seededBytes(letter, 4 * EXTENT_BYTES)]);
  const put = (at, ...numbers) => Buffer.from(BigUint64Array.from(numbers, BigInt).buffer).copy(bytes, at);
  bytes.write('LABELONE', 512);
  put(512 + 8, 1, 32 * 2 ** 32);
  bytes.write(`LVM2 001${letter.repeat(32)}`, 512 + 24);
  put(512 + 64, bytes.length, DATA_AT, 0, 0, 0, AREA_AT, AREA_BYTES);
  const stored = Buffer.concat([Buffer.from(text), Buffer.alloc(1)]);
  const textAt = AREA_BYTES - 200;
  bytes.write(' LVM2 x[5A%r0N*>\x01', AREA_AT + 4);
  put(AREA_AT + 24, AREA_AT, AREA_BYTES, textAt, stored.length, checksum(stored));
  stored.subarray(0, 200).copy(bytes, AREA_AT + textAt);
  stored.subarray(200).copy(bytes, AREA_AT + 512);
  return seal(bytes);
}

const surveyOf = (...disks) =>
  Survey.of(disks.map((bytes, index) => ({ name: `other${index}`, device: new BufferDevice(bytes) })));
const volumesOn = async (...disks) => [...(await surveyOf(...disks)).parts.values()];
const pathsOn = async (...disks) => [...(await surveyOf(...disks)).parts.keys()];
const problemsOn = async (...disks) => [...(await surveyOf(...disks)).problems].join('\n');

/** An MBR disk with these partitions. */
function partitioned(...contents) {
  const table = Buffer.alloc(4 * KIB);
  table.writeUInt16LE(0xaa55, 510);
  let offset = table.length;
  for (const [slot, { length }] of contents.entries()) {
    table.writeUInt32LE(offset / 512, 446 + slot * 16 + 8);
    table.writeUInt32LE(length / 512, 446 + slot * 16 + 12);
    offset += length;
  }
  return Buffer.concat([table, ...contents]);
}

test('any range of a volume maps to its extents and stripes', async () => {
  const [a, b] = [physicalVolume('a'), physicalVolume('b')];
  const half = (disk, index) => disk.subarray(DATA_AT + index * 2 * KIB, DATA_AT + (index + 1) * 2 * KIB);
  const expected = Buffer.concat([half(b, 6), half(b, 7), half(a, 0), half(b, 2), half(a, 1), half(b, 3)]);
  const [{ device }] = await volumesOn(b, a);
  assert.equal(device.sizeBytes, expected.length);
  const position = fc.nat(expected.length);
  await fc.assert(
    fc.asyncProperty(position, position, async (x, y) => {
      const [start, end] = [Math.min(x, y), Math.max(x, y)];
      assert.deepEqual(await readBytes(device, start, end - start), expected.subarray(start, end));
    }),
  );
});

test('the newest sound copy of the metadata counts', async () => {
  const [old, renamed] = [physicalVolume('a'), physicalVolume('b', metadata({ seqno: 3, name: 'new' }))];
  assert.deepEqual(await pathsOn(old, renamed), ['lvm/vg/new']);
  assert.deepEqual(await pathsOn(renamed, old), ['lvm/vg/new']);
  assert.match(await problemsOn(renamed, old), /other1\/disk has revision 2 of 3/);
  const broken = damaged(old, [[AREA_AT + 600, Buffer.from('!')]]);
  assert.deepEqual(await pathsOn(broken, renamed), ['lvm/vg/new']);
  assert.match(await problemsOn(broken, renamed), /metadata is corrupt: it fails its checksum/);
});

test('namesakes are kept apart, and what is missing or corrupt is named', async () => {
  const other = metadata({ id: 'other' }).replace(/a{32}/, 'c'.repeat(32)).replace(/b{32}/, 'd'.repeat(32));
  const four = partitioned(
    physicalVolume('a'),
    physicalVolume('b'),
    physicalVolume('c', other),
    physicalVolume('d', other),
  );
  assert.deepEqual((await pathsOn(four)).slice(4), ['lvm/vg/data', 'lvm/vg~2/data']);
  assert.deepEqual(await pathsOn(physicalVolume('a'), Buffer.alloc(8 * KIB), Buffer.alloc(1)), []);
  assert.match(
    await problemsOn(physicalVolume('a')),
    /lvm\/vg: data is left out: its physical volume "b+" is not on this disk/,
  );
  assert.match(await problemsOn(damaged(physicalVolume('a'), [[600, Buffer.from('!')]])), /label is corrupt/);
  assert.match(await problemsOn(physicalVolume('a', metadata({ name: '..' }))), /"\.\." is out of place/);
  assert.match(await problemsOn(physicalVolume('a', 'a{'.repeat(100))), /nest too deeply.*\n.*no metadata here/);
});

test('disks of clones are never mixed', async () => {
  const [a, b] = [physicalVolume('a'), physicalVolume('b')];
  const clone = Buffer.from(b).fill('clone', DATA_AT);
  for (const others of [
    [b, clone],
    [a, b],
  ]) {
    assert.deepEqual(await pathsOn(a, ...others), []);
    assert.match(await problemsOn(a, ...others), /is a copy of .* nothing tells which disks belong together/);
  }
  const newerClone = physicalVolume('b', metadata({ seqno: 3, name: 'new' }));
  assert.equal((await pathsOn(partitioned(a, b), newerClone)).at(-1), 'lvm/vg/data');
  assert.deepEqual(await pathsOn(a, physicalVolume('b', metadata({ id: 'other' }))), []);
});

test('what a disk that was cut short lacks of a volume is an error, and no hole', async () => {
  const disks = [physicalVolume('a').subarray(0, DATA_AT + 2 * KIB), physicalVolume('b')];
  assert.match(await problemsOn(...disks), /data is cut short: 2048 of its bytes/);
  const [{ device }] = await volumesOn(...disks);
  assert.deepEqual(await readBytes(device, 4 * KIB, 2 * KIB), disks[0].subarray(DATA_AT));
  await assert.rejects(readBytes(device, 8 * KIB, 1), /EIO/);
  assert.deepEqual(await device.dataRanges(0, device.sizeBytes), [{ offset: 0, length: 12 * KIB }]);
});

test('a volume is known to be cut short through the partition that it lies in', async () => {
  const disk = partitioned(physicalVolume('b'), physicalVolume('a'));
  assert.match(await problemsOn(disk.subarray(0, -14 * KIB)), /partition 2 is cut short.*data is cut short: 2048 /s);
});

test('tables inside tables are followed only so far', async () => {
  let disk = Buffer.alloc(4 * KIB);
  for (let depth = 0; depth < 20; depth++) disk = partitioned(disk);
  const paths = await pathsOn(disk);
  assert.deepEqual(paths.slice(0, 2), ['partitions/1', 'partitions/1~partitions/1']);
  assert.equal(paths.length, 8);
  assert.match(await problemsOn(disk), /nested too deeply/);
});

test('unknown labels and contents are named, and a blank disk is no problem', async () => {
  const blank = Buffer.alloc(8 * KIB);
  assert.equal(await problemsOn(blank), '');
  assert.match(await problemsOn(damaged(blank, [[508, Buffer.from('dabe', 'hex')]])), /^disk: .* the kind Sun/);
  assert.match(await problemsOn(seededBytes('unknown', 8 * KIB)), /^disk: it holds no filesystem/);
  assert.match(await problemsOn(partitioned(blank)), /^partitions\/1: it holds no filesystem/);
});

async function assertSoundOrRefused(...disks) {
  const { parts, problems } = await surveyOf(...disks);
  for (const problem of problems) assert.doesNotMatch(problem, /\n/);
  for (const [path, { device }] of parts) {
    assert.match(path, /^lvm\/[\w+.~-]+\/[\w+.-]+$/);
    const bytes = await resultOrRefusal(() => readBytes(device, 0, device.sizeBytes));
    if (bytes === undefined) assert.match([...problems].join(), /is cut short/);
  }
}

test('any damage to the label or the area header gives readable volumes or a refusal', async () => {
  const position = fc.oneof(fc.integer({ min: 512, max: 660 }), fc.integer({ min: AREA_AT, max: AREA_AT + 64 }));
  const property = fc.asyncProperty(damageAt(position), (damage) =>
    assertSoundOrRefused(seal(damaged(physicalVolume('a'), damage)), physicalVolume('b')),
  );
  await fc.assert(property, { numRuns: 500 });
});

test('any change to the metadata text gives readable volumes or a refusal', async () => {
  const words = metadata().split(/(?<=[ \n])/);
  const odd = [
    '',
    '0 ',
    '-1 ',
    '1.5 ',
    '3 ',
    '9'.repeat(30),
    '"',
    '\\',
    '{ ',
    '} ',
    '[ ',
    '] ',
    '= ',
    '"pv9", ',
    '../x ',
    '\0',
  ];
  const edits = fc.array(fc.tuple(fc.nat(words.length - 1), fc.constantFrom(...odd, ...words)), {
    minLength: 1,
    maxLength: 2,
  });
  const numberAt = words.flatMap((word, index) => (/^\d/.test(word) ? [index] : []));
  const numberEdits = fc.array(
    fc.tuple(
      fc.constantFrom(...numberAt),
      fc.integer({ min: -1, max: 17 }).map((n) => `${n} `),
    ),
    { maxLength: 3 },
  );
  const property = fc.asyncProperty(fc.oneof(edits, numberEdits), (chosen) => {
    const text = chosen.reduce((edited, [index, word]) => edited.with(index, word), words).join('');
    return assertSoundOrRefused(physicalVolume('a', text), physicalVolume('b', text));
  });
  await fc.assert(property, { numRuns: 1500 });
});
