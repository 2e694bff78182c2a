import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import fc from 'fast-check';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { run } from '../../../../scripts/lib/run.js';
import { captureLog, damageAt, damaged, resultOrRefusal } from '../../../support/corruption.js';
import { startBlockgate } from '../../../support/gateway.js';
import {
  assertDiskIs,
  contentsOf,
  needsQemuTools,
  qemuImg,
  qemuIo,
  randomChanges,
  rawByQemu,
  withDisk,
} from '../../../support/images.js';
import { mountPoint, needsFuse } from '../../../support/mount.js';
import { Random } from '../../../support/random.js';
import { folderWith } from '../../../support/recovery.js';
import { GIB, KIB, MIB, scratchFolder, seededBytes } from '../../../support/scratch.js';
import { descriptorWith, seSparse, streamWithFooter, vmfsSparse } from '../../../support/vmdk.js';

const SEED = Number(process.env.FUZZ_SEED ?? 1);

const baseFiles = (bytes, name = 'base') => ({
  [`${name}.vmdk`]: descriptorWith([`RW ${bytes.length / 512} VMFS "flat"`]),
  flat: bytes,
});
const deltaOn = (parent, sectorCount, type = 'vmfsSparse', parentCid = '00000abc') =>
  descriptorWith([`RW ${sectorCount} ${type.toUpperCase()} "delta"`], { cid: 'def', parent, parentCid, type });

function randomGrains(random, grainBytes, sizeBytes, { hasZeroes = false } = {}) {
  const grains = new Map();
  for (let runs = 0; runs < 10; runs++) {
    const first = random.below(sizeBytes / grainBytes - 4);
    for (let number = first + random.below(4); number >= first; number--)
      grains.set(number, hasZeroes && random.chance(0.3) ? 'zero' : seededBytes(number, grainBytes));
  }
  return new Map([...grains].sort(([a], [b]) => a - b));
}

describe("equals QEMU's raw output", needsQemuTools(), () => {
  const LAYOUTS = [
    'monolithicSparse',
    'monolithicFlat',
    'twoGbMaxExtentSparse',
    'twoGbMaxExtentFlat',
    'streamOptimized',
  ];
  for (const [index, layout] of LAYOUTS.entries()) {
    test(`${layout}, under two deltas and a qcow2 image`, async (t) => {
      const random = new Random(SEED * 100 + index);
      const sizeBytes = 3 * MIB + 512 * (1 + random.below(100));
      const folder = folderWith(t, { raw: seededBytes(index, sizeBytes).fill(0, MIB, 2 * MIB) });
      let parent = join(folder, 'base.vmdk');
      await qemuImg('convert', '-f', 'raw', '-O', 'vmdk', `-osubformat=${layout}`, join(folder, 'raw'), parent);
      const ranges = await assertDiskIs(`vmdk:${parent}`, await rawByQemu(parent), random);
      assert.ok(!ranges.some(({ offset, length }) => offset < 1.5 * MIB && offset + length > 1.5 * MIB), 'no hole');
      for (const options of ['zeroed_grain=on', 'subformat=twoGbMaxExtentSparse']) {
        const delta = join(folder, `${options.length}.vmdk`);
        await qemuImg('create', '-f', 'vmdk', '-o', options, '-b', parent, '-F', 'vmdk', delta);
        await qemuIo(delta, ...randomChanges(random, sizeBytes));
        await assertDiskIs(`vmdk:${delta}`, await rawByQemu(delta), random);
        parent = delta;
      }
      await qemuImg('create', '-f', 'qcow2', '-b', parent, '-F', 'vmdk', join(folder, 'top'));
      await assertDiskIs(`qcow2:${folder}/top`, await rawByQemu(parent), random);
    });
  }

  for (const [type, build, grainBytes] of [
    ['vmfsSparse', vmfsSparse, 512],
    ['seSparse', seSparse, 4 * KIB],
  ]) {
    test(`ESXi's ${type}`, async (t) => {
      const [random, sizeBytes] = [new Random(SEED), 2 * 4096 * grainBytes];
      const grains = randomGrains(random, grainBytes, sizeBytes, { hasZeroes: type === 'seSparse' });
      const folder = folderWith(t, {
        ...baseFiles(Buffer.alloc(sizeBytes, 'parent')),
        'top.vmdk': deltaOn('base.vmdk', sizeBytes / 512, type),
        delta: build(sizeBytes / 512, grains),
      });
      const expected = Buffer.alloc(sizeBytes, 'parent');
      for (const [number, bytes] of grains)
        expected.fill(bytes === 'zero' ? 0 : bytes, number * grainBytes, (number + 1) * grainBytes);
      assert.ok((await rawByQemu(join(folder, 'top.vmdk'))).equals(expected));
      await assertDiskIs(`vmdk:${folder}/top.vmdk`, expected, random);
    });
  }

  test('a stream whose directory comes last', async (t) => {
    const random = new Random(SEED);
    const bytes = streamWithFooter(8192, randomGrains(random, 64 * KIB, 4 * MIB));
    const folder = folderWith(t, { 'whole.vmdk': bytes, 'cut.vmdk': bytes.subarray(0, -2048) });
    await assertDiskIs(`vmdk:${folder}/whole.vmdk`, await rawByQemu(join(folder, 'whole.vmdk')), random);
    await assert.rejects(contentsOf(`vmdk:${folder}/cut.vmdk`), /does not end in a footer.*cut short/);
  });

  test('across the extents of a split delta', async (t) => {
    const folder = scratchFolder(t);
    const [base, top] = ['base.vmdk', 'top.vmdk'].map((name) => join(folder, name));
    await qemuImg('create', '-f', 'vmdk', '-osubformat=twoGbMaxExtentSparse', base, '5G');
    await qemuIo(base, `write -P 1 ${2 * GIB - 64 * KIB} 256k`);
    await qemuImg('create', '-f', 'vmdk', '-osubformat=twoGbMaxExtentSparse', '-b', base, '-F', 'vmdk', top);
    // In a later extent, QEMU 7.2 fills the rest of a grain from the wrong place. So that grain is written whole.
    await qemuIo(top, `write -P 2 ${2 * GIB - 512} ${512 + 64 * KIB}`);
    const range = { offset: 2 * GIB - 64 * KIB, length: 256 * KIB };
    const expected = Buffer.alloc(range.length, 1).fill(2, 64 * KIB - 512, 128 * KIB);
    const check = async (device) => {
      assert.deepEqual(await device.dataRanges(0, 5 * GIB), [range]);
      assert.ok((await readBytes(device, range.offset, range.length)).equals(expected));
    };
    await withDisk(`vmdk:${top}`, check);
    await assert.rejects(contentsOf(`vmdk:${top.replace('.vmdk', '-s001.vmdk')}`), /one extent.*Name the descriptor/);
  });
});

describe('a descriptor', () => {
  const DISK = Buffer.alloc(1024, 'parent');
  const read = (t, descriptor, more = {}) => {
    const files = { ...baseFiles(DISK, 'bäse'), delta: vmfsSparse(2, []), top: descriptor, ...more };
    return contentsOf(`vmdk:${folderWith(t, files)}/top`);
  };

  test('is read as Windows and ESXi write it', async (t) => {
    for (const hint of ['bäse.vmdk', 'C:\\VMs\\web\\bäse.vmdk', '..\\web\\bäse.vmdk', '/vmfs/volumes/a/bäse.vmdk']) {
      const text = deltaOn(hint, 2);
      for (const bytes of [
        text,
        `\ufeff${text.replaceAll('\n', '\r\n')}\0\0`,
        Buffer.from(`\ufeff${text}`, 'utf16le'),
        Buffer.from(`${text}encoding="windows-1252"\n`, 'latin1'),
      ])
        assert.deepEqual(await read(t, bytes), DISK);
    }
  });

  test('lays out zero and flat extents in their order', async (t) => {
    const bytes = await read(t, descriptorWith(['RW 1 FLAT "flat" 1', 'RW 1 ZERO', 'RDONLY 1 FLAT "flat" 0']));
    assert.deepEqual(bytes, Buffer.concat([DISK.subarray(512), Buffer.alloc(512), DISK.subarray(0, 512)]));
  });

  test('is refused for what is wrong with it', async (t) => {
    const outside = join(folderWith(t, { DISK }), 'DISK');
    const dirty = damaged(seSparse(2, [], 0), [[512 + 24, Buffer.of(1)]]);
    for (const [descriptor, pattern, more] of [
      [deltaOn('bäse.vmdk', 2, 'vmfsSparse', 'abd'), /needs a parent with the CID 00000abd, and .* has 00000abc/],
      [deltaOn(undefined, 2), /only one of parentCID and parentFileNameHint/],
      [deltaOn('top', 2, 'vmfsSparse', 'def'), /its own ancestor/],
      [deltaOn('bäse.vmdk', 3), /holds 1024 bytes, and its descriptor says 1536/],
      [deltaOn('bäse.vmdk', 2, 'seSparse'), /is no SESPARSE extent/],
      [deltaOn('bäse.vmdk', 2, 'seSparse'), /journal that is yet to be replayed/, { delta: dirty }],
      [descriptorWith([`RW 2 FLAT "${outside}" 0`]), /names the extent .*DISK, which is no file in the folder/],
      [descriptorWith(['RW 2 VMFSRDM "flat"']), /type VMFSRDM/],
      [descriptorWith(['RW 2 FLAT flat', 'RW 2 ZERO']), /line 6 of its descriptor is neither/],
      [descriptorWith(['RW 3 VMFS "flat"']), /EIO/],
      [descriptorWith(['encoding="EBCDIC"']), /unknown encoding EBCDIC/],
      [descriptorWith([`a=${' '.repeat(MIB / 2)}b"`]), /line 6 of its descriptor is too long/],
      [descriptorWith([]), /lists no extent/],
      [DISK, /not a VMDK image/],
    ])
      await assert.rejects(read(t, descriptor, more), pattern);
  });

  test('inside an OVA is named', async (t) => {
    const folder = folderWith(t, { 'vm.ovf': 'x'.repeat(700), 'a.vmdk': DISK, 'b.vmdk': DISK });
    await run('tar', ['-cf', 'vm.ova', 'vm.ovf', 'a.vmdk', 'b.vmdk'], { cwd: folder });
    await assert.rejects(contentsOf(`vmdk:${folder}/vm.ova`), /these disks: "a.vmdk", "b.vmdk".*tar -xf/);
  });
});

describe('gives bytes or a refusal, whatever is overwritten', () => {
  const grains = (grainBytes) => [1, 2].map((number) => [number, Buffer.alloc(grainBytes, number)]);
  const line = (type) => Buffer.from(descriptorWith([`RW 512 ${type} "delta"`]));
  const stream = streamWithFooter(512, grains(64 * KIB));
  for (const [name, files, target, starts] of [
    ['a descriptor', { top: line('VMFSSPARSE'), delta: vmfsSparse(512, grains(512)) }, 'top', [0, 50]],
    ['vmfsSparse', { top: line('VMFSSPARSE'), delta: vmfsSparse(512, grains(512)) }, 'delta', [0, 2048, 2560]],
    ['seSparse', { top: line('SESPARSE'), delta: seSparse(512, grains(4096), 0) }, 'delta', [0, 120, 1024, 34304]],
    ['a stream', { top: stream }, 'top', [0, 1024, 2560, stream.length - 2048, stream.length - 1024]],
  ]) {
    test(name, async (t) => {
      const folder = folderWith(t, files);
      const places = fc.tuple(fc.constantFrom(...starts), fc.nat(80)).map(([start, distance]) => start + distance);
      const check = async (device) => {
        const windowBytes = Math.min(device.sizeBytes, MIB);
        const bytes = await readBytes(device, 0, windowBytes);
        for (const { offset, length } of await device.dataRanges(0, windowBytes))
          bytes.fill(0, offset, offset + length);
        assert.ok(bytes.equals(Buffer.alloc(windowBytes)), 'the map hides data');
      };
      const property = fc.asyncProperty(damageAt(places), async (damage) => {
        const log = captureLog();
        writeFileSync(join(folder, target), damaged(files[target], damage));
        await resultOrRefusal(() => withDisk(`vmdk:${folder}/top`, check));
        for (const message of log) assert.match(message, / is corrupt: /);
      });
      await fc.assert(property, { numRuns: 150 });
    });
  }
});

test('a deleted file comes back from a chain of snapshots', { ...needsQemuTools(), ...needsFuse() }, async (t) => {
  const folder = scratchFolder(t);
  const [files, raw, base, first, second] = ['files', 'raw', 'web.vmdk', '1.vmdk', '2.vmdk'].map((name) =>
    join(folder, name),
  );
  const format = () => run('mkfs.ext4', ['-qF', '-d', files, raw, '8M']);
  const snapshot = (parent, delta) =>
    qemuImg('convert', '-f', 'raw', '-O', 'vmdk', '-B', parent, '-F', 'vmdk', raw, delta);
  mkdirSync(files);
  await format();
  await qemuImg('convert', '-f', 'raw', '-O', 'vmdk', raw, base);
  writeFileSync(join(files, 'letter'), 'found');
  await format();
  await snapshot(base, first);
  renameSync(join(files, 'letter'), join(folder, 'letter'));
  await format();
  await snapshot(first, second);
  const directory = mountPoint(t);
  await startBlockgate(t, ['browse', `vmdk:${first}`, directory]);
  assert.equal(readFileSync(join(directory, 'disk/letter'), 'utf8'), 'found');
});
