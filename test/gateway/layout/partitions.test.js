import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { crc32 } from '#dist/gateway/layout/crc32.js';
import { readPartitions } from '#dist/gateway/layout/partitions.js';
import { run } from '../../../scripts/lib/run.js';
import { BufferDevice } from '../../support/buffer-device.js';
import { captureLog, damageAt, damaged, resultOrRefusal } from '../../support/corruption.js';
import { needsPrograms, needsRoot } from '../../support/needs.js';
import { loopDevice, MIB, scratchFile, seededBytes } from '../../support/scratch.js';

const DISK_BYTES = MIB;
const GPT = 'label: gpt\nfirst-lba: 34\n1: start=40, size=16\n3: start=64, size=100\n7: start=170, size=30\n';
const MBR = `label: dos
1: start=8, size=16
2: start=32, size=200, type=5
4: start=240, size=10
5: start=40, size=20
6: start=80, size=30
7: start=150, size=40
`;

/** A disk that sfdisk partitioned, and what sfdisk reads back from it. */
async function partitioned(t, script, sectorBytes = 512) {
  const file = await scratchFile(t, DISK_BYTES);
  const path = sectorBytes === 512 ? file : await loopDevice(t, file, ['--sector-size', sectorBytes]);
  await run('sfdisk', ['--no-reread', '--no-tell-kernel', path], { input: script });
  const { partitions } = JSON.parse(await run('sfdisk', ['--json', path])).partitiontable;
  const expected = partitions
    .filter(({ type }) => type !== '5')
    .map(({ node, start, size }) => ({
      number: Number(/\d$/.exec(node)),
      offset: start * sectorBytes,
      length: size * sectorBytes,
    }));
  return { bytes: readFileSync(file), expected };
}

const partitionsIn = (bytes) => readPartitions(new BufferDevice(bytes));

for (const [name, script] of Object.entries({ GPT, MBR })) {
  for (const sectorBytes of [512, 4096]) {
    test(
      `${name} with sectors of ${sectorBytes} reads as sfdisk reads it`,
      sectorBytes === 512 ? needsPrograms('sfdisk') : needsRoot(),
      async (t) => {
        const { bytes, expected } = await partitioned(t, script, sectorBytes);
        assert.ok(expected.length >= 3);
        assert.deepEqual(await partitionsIn(bytes), expected);
        assert.deepEqual(
          await partitionsIn(Buffer.concat([bytes], 16 * DISK_BYTES)),
          expected,
          'after the disk has grown',
        );
      },
    );
  }
}

test('a GPT falls back on its backup, also after the disk has grown', needsPrograms('sfdisk'), async (t) => {
  const { bytes, expected } = await partitioned(t, GPT);
  for (const at of [512, 512 + 40, 1024 + 33]) {
    const messages = captureLog();
    const broken = damaged(bytes, [[at, Buffer.from('x')]]);
    assert.deepEqual(await partitionsIn(broken), expected);
    assert.deepEqual(await partitionsIn(Buffer.concat([broken], 2 * DISK_BYTES)), expected);
    assert.match(messages[0], /backup table is used/);
    await assert.rejects(partitionsIn(broken.fill(0, DISK_BYTES - 512)), /partition table is corrupt: the GPT/);
  }
});

/** The numbers of the partitions, with a question mark on the flawed ones, and what was reported. */
async function outcomeOf(bytes) {
  const problems = [];
  const partitions = await readPartitions(new BufferDevice(bytes), (problem) => problems.push(problem));
  return `${partitions.map(({ number, isFlawed }) => `${number}${isFlawed ? '?' : ''}`)} ${problems.join('; ')}`;
}

test('one bad entry hides only itself, and is named', needsPrograms('sfdisk'), async (t) => {
  const { bytes } = await partitioned(t, MBR);
  const withWord = (at, value) => damaged(bytes, [[at, Buffer.from(Uint32Array.of(value).buffer)]]);
  assert.match(await outcomeOf(withWord(32 * 512 + 462 + 8, 0)), /^1,4,5 .*never end/);
  assert.match(await outcomeOf(withWord(32 * 512 + 462 + 8, 1e6)), /^1,4,5 .*leave the disk/);
  assert.match(await outcomeOf(withWord(446 + 12, 40)), /^1\?,4,5\?,6,7 partitions 1 and 5 overlap/);
  assert.match(await outcomeOf(withWord(446 + 8, 1e6)), /^4,5,6,7 partition 1 is left out: it starts at/);
  assert.match(await outcomeOf(withWord(446, 0x33)), /^4,5,6,7 partition 1 is left out: its entry is garbage/);
  assert.match(await outcomeOf(bytes.subarray(0, 245 * 512)), /^1,4\?,5,6,7 partition 4 is cut short: its last 2560 /);
  const gpt = await partitioned(t, GPT);
  assert.match(await outcomeOf(gpt.bytes.subarray(0, 100 * 512)), /^1,3\? partition 7 is left out.*partition 3 is cut/);
});

test(
  'a GPT whose start is wiped is read from its backup, unless that is a leftover',
  needsPrograms('sfdisk'),
  async (t) => {
    const { bytes } = await partitioned(t, GPT);
    bytes.fill(0, 0, DISK_BYTES / 2);
    assert.match(await outcomeOf(bytes), /^1,3,7 .*backup table is used$/);
    bytes.write('XFSB');
    assert.equal(await outcomeOf(bytes), ' ');
  },
);

test('an MBR with large sectors is still read so when it is cut short', needsRoot(), async (t) => {
  const { bytes, expected } = await partitioned(t, MBR, 4096);
  const partitions = await partitionsIn(bytes.subarray(0, 200 * 4096));
  assert.deepEqual(
    partitions,
    expected.filter(({ number }) => number !== 4),
  );
});

test('blank disks, tiny disks and boot sectors have no partitions', async () => {
  for (const length of [0, 511, 512, 1024, MIB]) assert.deepEqual(await partitionsIn(Buffer.alloc(length)), []);
  for (const [at, signature] of [
    [3, 'NTFS    '],
    [3, 'EXFAT   '],
    [54, 'FAT16   '],
    [82, 'FAT32   '],
  ]) {
    const bytes = Buffer.concat([seededBytes(signature, 510), Buffer.from('55aa', 'hex')], MIB);
    bytes.write(signature, at);
    assert.deepEqual(await partitionsIn(bytes), []);
    for (let slot = 0; slot < 4; slot++) bytes[446 + slot * 16] = 0;
    assert.deepEqual(await partitionsIn(bytes), [], 'where its code looks like entries');
  }
});

function assertSound(partitions = []) {
  assert.equal(new Set(partitions.map(({ number }) => number)).size, partitions.length);
  let end = 0;
  for (const { offset, length } of partitions) assert.ok(offset < DISK_BYTES && Number.isSafeInteger(offset + length));
  for (const { offset, length } of partitions
    .filter(({ isFlawed }) => !isFlawed)
    .toSorted((a, b) => a.offset - b.offset)) {
    assert.ok(Number.isSafeInteger(offset) && offset >= end && length > 0);
    end = offset + length;
  }
  assert.ok(end <= DISK_BYTES);
}

test('any damage to an MBR gives sound partitions or a refusal', needsPrograms('sfdisk'), async (t) => {
  const { bytes } = await partitioned(t, MBR);
  const tables = Array.from({ length: 256 }, (_, lba) => lba * 512).filter((at) => bytes[at + 510] === 0x55);
  assert.equal(tables.length, 4);
  const position = fc.tuple(fc.constantFrom(...tables), fc.integer({ min: 446, max: 511 })).map(([a, b]) => a + b);
  const property = fc.asyncProperty(damageAt(position), async (damage) =>
    assertSound(await resultOrRefusal(() => partitionsIn(damaged(bytes, damage)))),
  );
  await fc.assert(property, { numRuns: 600 });
});

test(
  'damage to a primary GPT never changes the result, and with forged checksums never crashes',
  needsPrograms('sfdisk'),
  async (t) => {
    const { bytes, expected } = await partitioned(t, GPT);
    const position = fc.oneof(fc.integer({ min: 512, max: 603 }), fc.integer({ min: 1024, max: 1024 + 3 * 128 }));
    const property = fc.asyncProperty(damageAt(position), async (damage) => {
      const broken = damaged(bytes, damage);
      assert.deepEqual(await partitionsIn(broken), expected);
      broken.writeUInt32LE(crc32(broken.subarray(1024, 1024 + 128 * 128)), 512 + 88);
      broken.writeUInt32LE(crc32(broken.fill(0, 528, 532).subarray(512, 604)), 528);
      assertSound(await resultOrRefusal(() => partitionsIn(broken.fill(0, DISK_BYTES - 512))));
    });
    await fc.assert(property, { numRuns: 400 });
  },
);
