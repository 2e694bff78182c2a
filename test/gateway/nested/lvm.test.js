import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { crc32Register } from '#dist/gateway/layout/crc32.js';
import { readLogicalVolumes } from '#dist/gateway/nested/lvm.js';
import { BufferDevice } from '../../support/buffer-device.js';
import { captureLog, damageAt, damaged, resultOrRefusal } from '../../support/corruption.js';
import { needsGuest, runInGuest } from '../../support/guest.js';
import { KIB, seededBytes } from '../../support/scratch.js';

test("logical volumes equal the kernel's", needsGuest(), async () => {
  const output = await runInGuest(`
    printf 'label: gpt\\n,16M\\n,16M\\n,16M\\n' | sfdisk -q /dev/vda
    udevadm settle
    pvcreate -q --metadatacopies 2 /dev/vda1 /dev/vda2
    pvcreate -q --metadatacopies 0 /dev/vda3
    vgcreate -q -s 1m my-vg /dev/vda{1,2,3}
    lvcreate -q -L 2m -n scattered my-vg /dev/vda3
    lvcreate -q -L 6m -i 3 -I 16k -n striped my-vg
    lvextend -q -L 3m my-vg/scattered /dev/vda1
    lvextend -q -L +2m -i 2 -I 64k my-vg/striped
    lvcreate -q -L 1m -T my-vg/pool
    for volume in scattered striped; do dd if=/dev/urandom of=/dev/my-vg/$volume bs=1M oflag=direct 2>/dev/null || true; done
    lvcreate -q -L 1m -s -n before my-vg/scattered
    sha1sum /dev/my-vg/{scattered,striped} | sed 's/^/kernel: /'
    node test/gateway/nested/digest-logical-volumes.js /dev/vda`);
  const linesOf = (label) =>
    [...output.matchAll(new RegExp(`^${label}: (.*)$`, 'gm'))].map(([, line]) => line.trim()).sort();
  assert.equal(linesOf('kernel').length, 2);
  assert.deepEqual(linesOf('ours'), linesOf('kernel'));
  assert.match(output, /my-vg\/pool is left out: its type is "thin-pool"/);
});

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

const volumesOn = (...disks) => readLogicalVolumes(disks.map((bytes) => new BufferDevice(bytes)));
const namesOn = async (...disks) => (await volumesOn(...disks)).map(({ group, name }) => `${group}/${name}`);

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
  assert.deepEqual(await namesOn(old, renamed), ['vg/new']);
  assert.deepEqual(await namesOn(renamed, old), ['vg/new']);
  const messages = captureLog();
  assert.deepEqual(await namesOn(damaged(old, [[AREA_AT + 600, Buffer.from('!')]]), renamed), ['vg/new']);
  assert.match(messages.join(), /metadata is corrupt: it fails its checksum/);
});

test('namesakes are kept apart, and what is missing or corrupt is named', async () => {
  const messages = captureLog();
  assert.deepEqual(await namesOn(physicalVolume('a'), physicalVolume('b', metadata({ id: 'other' }))), [
    'vg/data',
    'vg~2/data',
  ]);
  assert.deepEqual(await namesOn(physicalVolume('a'), Buffer.alloc(8 * KIB), Buffer.alloc(1)), []);
  assert.match(messages.join(), /vg\/data is left out: its physical volume "b+" is not on this disk/);
  await assert.rejects(volumesOn(damaged(physicalVolume('a'), [[600, Buffer.from('!')]])), /label is corrupt/);
  await assert.rejects(volumesOn(physicalVolume('a', metadata({ name: '..' }))), /"\.\." is out of place/);
  await assert.rejects(volumesOn(physicalVolume('a', 'a{'.repeat(100))), /nest too deeply/);
});

async function assertSoundOrRefused(...disks) {
  for (const { group, name, device } of (await resultOrRefusal(() => volumesOn(...disks))) ?? []) {
    assert.match(`${group}/${name}`, /^[\w+.~-]+\/[\w+.-]+$/);
    assert.equal((await readBytes(device, 0, device.sizeBytes)).length, device.sizeBytes);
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
