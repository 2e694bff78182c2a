import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mergeRanges } from '#dist/gateway/ranges.js';
import {
  assertDiskIs,
  needsQemuTools,
  qemuImg,
  qemuIo,
  randomChanges,
  rawByQemu,
  withDisk,
} from '../../../support/images.js';
import { Random } from '../../../support/random.js';
import { GIB, KIB, MIB, scratchFolder, seededBytes } from '../../../support/scratch.js';

const SEED = Number(process.env.FUZZ_SEED ?? 1);

const VARIANTS = [
  ...Array.from({ length: 13 }, (_, step) => ({ clusterBytes: 512 << step, options: 'compat=1.1' })),
  { clusterBytes: 512, options: 'compat=0.10' },
  { clusterBytes: 64 * KIB, options: 'compat=0.10' },
  { clusterBytes: 4 * KIB, options: 'compression_type=zstd' },
  { clusterBytes: 2 * MIB, options: 'compression_type=zstd,extended_l2=on' },
  { clusterBytes: 16 * KIB, options: 'extended_l2=on' },
  { clusterBytes: 64 * KIB, options: 'extended_l2=on,lazy_refcounts=on,refcount_bits=8' },
];

async function dataByQemu(path) {
  const extents = JSON.parse(await qemuImg('map', '-f', 'qcow2', '--output=json', path));
  return mergeRanges(extents.filter(({ data }) => data).map(({ start, length }) => ({ offset: start, length })));
}

for (const [index, { clusterBytes, options }] of VARIANTS.entries()) {
  test(`a chain equals QEMU's raw output: clusters of ${clusterBytes}, ${options}`, needsQemuTools(), async (t) => {
    const random = new Random(SEED * 100 + index);
    const folder = scratchFolder(t);
    const [raw, packed, middle, top] = ['raw', 'packed', 'middle', 'top'].map((name) => join(folder, name));
    const create = (path, parent, format, sizeBytes, settings = `cluster_size=${clusterBytes},${options}`) =>
      qemuImg('create', '-f', 'qcow2', '-o', settings, '-b', parent, '-F', format, path, sizeBytes);

    // The middle is shorter than its parent and its child, so what lies behind its end must not show through.
    const [middleBytes, topBytes] = [4 * MIB + 512 * random.below(64), 6 * MIB + 512 * random.below(64)];
    writeFileSync(raw, Buffer.from(seededBytes(index, 2.5 * MIB + 768).toString('hex')));
    await create(middle, 'raw', 'raw', middleBytes, 'cluster_size=8k');
    await qemuIo(middle, ...randomChanges(random, middleBytes, 8 * KIB));
    await create(top, 'middle', 'qcow2', topBytes);
    await qemuIo(top, ...randomChanges(random, topBytes, clusterBytes));
    const before = await rawByQemu(top);
    await qemuImg('snapshot', '-c', 'before', top);
    await qemuIo(top, ...randomChanges(random, topBytes));
    const now = await rawByQemu(top);
    await qemuImg('convert', '-c', '-O', 'qcow2', '-o', `cluster_size=${clusterBytes},${options}`, top, packed);

    await assertDiskIs(`qcow2:${top}`, now, random);
    await assertDiskIs(`qcow2:${top}#before`, before, random);
    assert.deepEqual(await assertDiskIs(`qcow2:${packed}`, now, random), await dataByQemu(packed));
  });
}

test('a snapshot keeps the size that the disk had', needsQemuTools(), async (t) => {
  const path = join(scratchFolder(t), 'a#b');
  await qemuImg('create', '-f', 'qcow2', path, '1M');
  await qemuIo(path, 'write -P 7 0 1M');
  await qemuImg('snapshot', '-c', 'small', path);
  await qemuImg('resize', path, '2M');
  await assertDiskIs(`qcow2:${path}#small`, Buffer.alloc(MIB, 7), new Random(SEED));
  await assertDiskIs(`qcow2:${path}`, Buffer.alloc(2 * MIB).fill(7, 0, MIB), new Random(SEED));
});

test('the map of a large disk is that of its tables', needsQemuTools(), async (t) => {
  const path = join(scratchFolder(t), 'large');
  const offsets = [0, 4 * GIB - 64 * KIB, 5000 * GIB];
  await qemuImg('create', '-f', 'qcow2', path, '10T');
  await qemuIo(path, ...offsets.map((offset) => `write ${offset} 128k`), 'write -z 1G 1M');
  const ranges = await withDisk(`qcow2:${path}`, (device) => device.dataRanges(0, device.sizeBytes));
  assert.deepEqual(
    ranges,
    offsets.map((offset) => ({ offset, length: 128 * KIB })),
  );
});
