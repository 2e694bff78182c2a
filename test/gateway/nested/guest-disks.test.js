/** Disks that LVM and mdadm made in one boot of the guest. BLOCKGATE_TEST_GUEST_DISKS=DIR keeps them for the next run. */
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import fc from 'fast-check';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { crc32cRegister } from '#dist/gateway/layout/crc32.js';
import { checksumOf } from '#dist/gateway/nested/md/superblock.js';
import { Survey } from '#dist/gateway/nested/survey.js';
import { eventually } from '../../../scripts/lib/run.js';
import { BufferDevice } from '../../support/buffer-device.js';
import { captureLog, damageAt, damaged, resultOrRefusal } from '../../support/corruption.js';
import { startBlockgate } from '../../support/gateway.js';
import { needsGuest, runInGuest } from '../../support/guest.js';
import { ENGINES, mount, mountPoint, mountsUnder, needsFuse, openFile, readAt } from '../../support/mount.js';
import { defer, digestOf, KIB, MIB, scratchFile } from '../../support/scratch.js';

const VERSIONS = ['0.90', '1.0', '1.1', '1.2'];
const BLOCK_BYTES = 4 * KIB;
const keptFolder = process.env.BLOCKGATE_TEST_GUEST_DISKS;
let folder;

const pathOf = (name) => join(folder, `${name}.img`);
const bytesOf = (disk) => (typeof disk === 'string' ? readFileSync(pathOf(disk)) : disk);
const sha1 = (bytes) => createHash('sha1').update(bytes).digest('hex');
const readAll = (device) => readBytes(device, 0, device.sizeBytes);
/** Version 0.90 has no name but the number of the device. */
const arrayPath = (name, version) => `md/${version === '0.90' ? 9 : name}`;

function kernelDigest(label) {
  const lines = readFileSync(join(folder, 'digests'), 'utf8').split('\n');
  return lines.find((line) => line.startsWith(`${label} `)).split(' ')[1];
}

/** Each disk is a name or its bytes. */
async function survey(...disks) {
  const found = await Survey.of(disks.map((disk) => ({ name: 'other', device: new BufferDevice(bytesOf(disk)) })));
  return {
    paths: [...found.parts.keys()],
    problems: [...found.problems].join('\n'),
    device: (path) => found.parts.get(path)?.device,
  };
}

async function assertAsKernel(disks, path, label) {
  const { device, problems } = await survey(...disks);
  assert.ok(device(path), `${path} is missing: ${problems}`);
  assert.equal(sha1(await readAll(device(path))), kernelDigest(label), `${path} differs from ${label}`);
}

async function assertHidden(disks, reason) {
  const { paths, problems } = await survey(...disks);
  assert.deepEqual(paths, []);
  assert.match(problems, reason);
}

/** The superblock of a member, as a view. */
function superblockIn(bytes, version) {
  const at = { '0.90': bytes.length - 64 * KIB, '1.0': bytes.length - 8 * KIB, 1.1: 0, 1.2: 4 * KIB }[version];
  return bytes.subarray(at, at + BLOCK_BYTES);
}

/** A member whose superblock was changed, and has the right checksum again. */
function forged(name, version, change) {
  const bytes = bytesOf(name);
  const block = superblockIn(bytes, version);
  change(block);
  const [summed, at] = version === '0.90' ? [block, 152] : [block.subarray(0, 256 + 2 * block.readUInt32LE(220)), 216];
  block.writeUInt32LE(checksumOf(summed, at), at);
  return bytes;
}

const thinChecksum = (block, salt) => (crc32cRegister(block.subarray(4), 0xffffffff) ^ salt) >>> 0;

/** The disk with the thin pool, and views of the blocks of the pool's metadata: the superblock first. */
function thinDisk() {
  const bytes = bytesOf('thin');
  const magicAt = bytes.indexOf(Buffer.from(BigUint64Array.of(27022010n).buffer));
  const blocks = Array.from({ length: (2 * MIB) / BLOCK_BYTES }, (_, number) => {
    const at = magicAt - 32 + number * BLOCK_BYTES;
    const [block, salt] = [bytes.subarray(at, at + BLOCK_BYTES), number === 0 ? 160774 : 121107];
    return {
      block,
      isSealed: block.readUInt32LE(0) === thinChecksum(block, salt),
      seal: () => block.writeUInt32LE(thinChecksum(block, salt)),
    };
  });
  return { bytes, blocks: blocks.filter(({ isSealed }) => isSealed) };
}

describe('disks made in the guest', needsGuest(), () => {
  before(async () => {
    folder = keptFolder ?? mkdtempSync(join(tmpdir(), 'blockgate-'));
    mkdirSync(folder, { recursive: true });
    if (!existsSync(join(folder, 'digests')))
      await runInGuest('bash test/gateway/nested/make-guest-disks.sh', { GUEST_FILES: folder });
  });
  after(() => keptFolder ?? rmSync(folder, { recursive: true, force: true }));

  test("linear, striped and thin volumes equal the kernel's", async () => {
    for (const name of ['scattered', 'striped']) await assertAsKernel(['thick'], `lvm/my-vg/${name}`, name);
    assert.match((await survey('thick')).problems, /my-vg: classic is left out: it is a classic snapshot/);
    for (const name of ['root', 'before', 'clone']) await assertAsKernel(['thin'], `lvm/thin/${name}`, `thin-${name}`);
    assert.equal((await survey('thin')).problems, '');
    await assertAsKernel(['span-a', 'span-b'], 'lvm/span/wide', 'wide');
    await assertAsKernel(['span-b', 'thick', 'span-a'], 'lvm/span/wide', 'wide');
    const half = await survey('span-a');
    assert.deepEqual(half.paths, ['lvm/span/near']);
    assert.match(half.problems, /wide is left out: .* Name all disks/);
  });

  test('any range of a thin volume reads alike, and its map hides no data', async () => {
    const { device } = await survey('thin');
    const root = device('lvm/thin/root');
    assert.deepEqual(await root.dataRanges(5 * MIB, 27 * MIB), [
      { offset: 8 * MIB, length: 4 * MIB },
      { offset: 13 * MIB, length: 12 * MIB },
    ]);
    for (const volume of [root, device('lvm/thin/clone')]) {
      const whole = await readAll(volume);
      const range = [fc.nat(whole.length - 1), fc.integer({ min: 1, max: 2 * MIB }), fc.integer({ min: 1, max: 3 })];
      const property = fc.asyncProperty(...range, async (offset, wantedBytes, maxRanges) => {
        const expected = Buffer.from(whole.subarray(offset, offset + wantedBytes));
        assert.ok((await readBytes(volume, offset, expected.length)).equals(expected));
        for (const data of await volume.dataRanges(offset, expected.length, maxRanges))
          expected.fill(0, data.offset - offset, data.offset - offset + data.length);
        assert.ok(expected.equals(Buffer.alloc(expected.length)));
      });
      await fc.assert(property, { numRuns: 60 });
    }
  });

  test('an open thin volume follows its pool, and fails once its id means another', async () => {
    const { bytes, blocks } = thinDisk();
    const root = (await survey(bytes)).device('lvm/thin/root');
    const commit = (valueBytes, change) => {
      for (const { block, seal } of blocks.slice(1)) {
        if (block[4] !== 2 || block.readUInt32LE(24) !== valueBytes) continue;
        change(block);
        seal();
      }
      blocks[0].block[44]++;
      blocks[0].seal();
    };
    assert.ok((await readBytes(root, 20 * MIB, KIB)).some((byte) => byte !== 0));
    const volumeCount = 3;
    // Empties the leaves that map chunks, as a discard would.
    commit(8, (block) => block.readUInt32LE(16) > volumeCount && block.writeUInt32LE(0, 16));
    assert.deepEqual(await readBytes(root, 20 * MIB, KIB), Buffer.alloc(KIB));
    const messages = captureLog();
    commit(24, (block) => block[32 + 8 * block.readUInt32LE(20) + 8]++);
    await assert.rejects(readBytes(root, 20 * MIB, KIB), /EIO/);
    assert.match(messages.join(), /thin\/root cannot be read: it has been removed/);
  });

  test("damage to a thin pool's metadata gives the right bytes or an error, and forgery no crash", async () => {
    const { bytes, blocks } = thinDisk();
    const paths = ['lvm/thin/root', 'lvm/thin/clone'];
    const sample = async ({ device }, path, offset) => {
      const volume = device(path);
      await volume?.dataRanges(0, volume.sizeBytes);
      return volume && resultOrRefusal(() => readBytes(volume, offset % (volume.sizeBytes - MIB), 256 * KIB));
    };
    const sound = await survey(Buffer.from(bytes));
    const position = fc.oneof(
      fc.nat(80),
      fc.integer({ min: 320, max: 364 }),
      fc.integer({ min: 2040, max: 2090 }),
      fc.nat(4095),
    );
    let refusals = 0;
    const cases = [fc.nat(blocks.length - 1), damageAt(position), fc.boolean(), fc.nat(32 * MIB)];
    const property = fc.asyncProperty(...cases, async (index, damage, isForged, offset) => {
      const { block, seal } = blocks[index];
      const original = Buffer.from(block);
      damaged(original, damage).copy(block);
      if (isForged) seal();
      try {
        const found = await survey(bytes);
        assert.ok(found.device('lvm/thin/base'));
        for (const path of paths) {
          const read = await sample(found, path, offset);
          if (read === undefined) refusals++;
          else if (!isForged) assert.ok(read.equals(await sample(sound, path, offset)));
        }
      } finally {
        original.copy(block);
      }
    });
    await fc.assert(property, { numRuns: 150 });
    assert.ok(refusals > 20);
  });

  test('a tree that leads back to itself is an error', async () => {
    const { bytes, blocks } = thinDisk();
    for (const { block, seal } of blocks.slice(1).filter(({ block }) => block[4] === 1)) {
      block.writeUInt32LE(1, 16);
      block.copy(block, 32 + 8 * block.readUInt32LE(20), 8, 16);
      seal();
    }
    const messages = captureLog();
    await assert.rejects(readBytes((await survey(bytes)).device('lvm/thin/root'), 0, KIB), /EIO/);
    assert.match(messages.join(), /a tree never ends/);
  });

  for (const version of VERSIONS) {
    test(`arrays of version ${version} equal the kernel's, and a member is not the array`, async () => {
      const [mirror, stripe] = [`mirror-${version}`, `stripe-${version}`];
      for (const side of 'ab') await assertAsKernel([`${mirror}-${side}`], arrayPath('mirror', version), mirror);
      assert.match((await survey(`${mirror}-a`)).problems, /read from 1 of its 2 members/);
      assert.equal((await survey(`${mirror}-a`, `${mirror}-b`)).problems, '');
      await assertAsKernel([`${stripe}-b`, `${stripe}-a`], arrayPath('stripe', version), stripe);
      await assertHidden([`${stripe}-a`], /only 1 of its 2 members/);
    });

    test(`damage to a superblock of version ${version} gives the array or a reason, and forgery no crash`, async () => {
      const position = fc.oneof(
        fc.integer({ min: 4, max: 270 }),
        fc.integer({ min: 512, max: 540 }),
        fc.integer({ min: 3968, max: 3990 }),
      );
      const property = fc.asyncProperty(
        fc.constantFrom('mirror', 'stripe'),
        damageAt(position),
        fc.boolean(),
        async (kind, damage, isForged) => {
          const name = `${kind}-${version}`;
          const spoil = (block) => damaged(block, damage).copy(block);
          const bytes = isForged ? forged(`${name}-a`, version, spoil) : bytesOf(`${name}-a`);
          if (!isForged) spoil(superblockIn(bytes, version));
          const { paths, problems, device } = await survey(bytes, `${name}-b`);
          assert.ok(paths.length > 0 || problems !== '' || isForged);
          for (const path of paths) {
            assert.match(path, /^md\/\w[\w+.-]*$/);
            if (isForged) await resultOrRefusal(() => readBytes(device(path), device(path).sizeBytes - 512, 512));
            else assert.equal(sha1(await readAll(device(path))), kernelDigest(name));
          }
        },
      );
      await fc.assert(property, { numRuns: 80 });
    });
  }

  test('unequal members are read in the layout that they record, or not at all', async () => {
    for (const layout of ['original', 'alternate'])
      await assertAsKernel(
        [...'cab'].map((side) => `${layout}-${side}`),
        'md/zones',
        layout,
      );
    const withoutLayout = [...'abc'].map((side) =>
      forged(`original-${side}`, '1.2', (block) => block.writeUInt32LE(0, 8)),
    );
    await assertHidden(withoutLayout, /does not record its layout/);
  });

  test('a mirror is read from a member that is whole', async () => {
    const cut = bytesOf('mirror-1.2-a').subarray(0, 2 * MIB);
    await assertAsKernel([cut, 'mirror-1.2-b'], 'md/mirror', 'mirror-1.2');
    const { device, problems } = await survey(cut);
    assert.match(problems, /is cut short: 2097152 bytes/);
    await assert.rejects(readAll(device('md/mirror')), /EIO/);
  });

  test('stale, spare, half-rebuilt and reshaping members are not trusted', async () => {
    await assertAsKernel(['stale', 'spare', 'rebuilding', 'fresh'], 'md/aged', 'fresh');
    assert.match((await survey('stale', 'fresh')).problems, /its member disk is stale/);
    await assertHidden(['stale', 'spare'], /disk is stale/);
    await assertHidden(['spare'], /is a spare/);
    await assertHidden(['rebuilding'], /only partly rebuilt/);
    for (const [features, reason] of [
      [4, /reshape/],
      [8, /bad blocks/],
      [1 << 20, /unknown features/],
    ])
      await assertHidden([forged('fresh', '1.2', (block) => block.writeUInt32LE(features, 8))], reason);
    await assertHidden([forged('mirror-0.90-a', '0.90', (block) => block.writeUInt32LE(91, 8))], /reshape/);
    await assertHidden(
      [forged('mirror-0.90-a', '0.90', (block) => block.writeUInt32LE(2, 512 + 16))],
      /partly rebuilt/,
    );
    const ahead = forged('stripe-1.2-b', '1.2', (block) => block.writeUInt32LE(99, 200));
    await assertHidden(['stripe-1.2-a', ahead], /is stale/);
  });

  test('a member shows neither the table nor the volume group of its array', async () => {
    await assertHidden(['ten-a', 'ten-b'], /its level is RAID 10/);
    await assertHidden(['parted-a'], /only 1 of its 2 members/);
    const corrupt = bytesOf('parted-a');
    superblockIn(corrupt, '1.0')[40] ^= 1;
    await assertHidden([corrupt], /md superblock is corrupt/);
    const intel = bytesOf('thick');
    intel.write('Intel Raid ISM Cfg Sig. ', intel.length - 1024);
    await assertHidden([intel], /Intel Matrix/);
    const cut = await survey(bytesOf('stack-a').subarray(0, 6 * MIB));
    assert.deepEqual(cut.paths, ['partitions/1']);
    assert.match(cut.problems, /its superblock is cut off/);
    assert.deepEqual((await survey('last')).paths, ['partitions/1', 'partitions/2', 'md/9']);
  });

  test('browse reads a file from each layout, and mounts no member', needsFuse(), async (t) => {
    const notes = {
      'thick/lvm/my-vg/vm~partitions/1': 'in a volume',
      'thin/lvm/thin/root': 'thin',
      'thin/lvm/thin/before': 'thin',
      'thin/lvm/thin/base': 'external',
      'thin/lvm/thin/clone': 'external',
      'span-a/lvm/span/near': 'near',
      'span-a/lvm/span/wide': 'wide',
      'last/md/9': 'last',
      'parted-a/md/parted~partitions/1': 'on an array',
      'stack-a/lvm/stack/vm~partitions/1': 'stacked',
      'stale/md/aged': 'new',
    };
    const others = ['span-b', 'parted-b', 'stack-b', 'fresh', 'ten-a'];
    for (const version of VERSIONS) {
      for (const kind of ['mirror', 'stripe'])
        notes[`${kind}-${version}-a/${arrayPath(kind, version)}`] = `${kind} ${version}`;
      others.push(`stripe-${version}-b`);
    }
    const names = [...new Set(Object.keys(notes).map((place) => place.split('/')[0])), ...others];
    const directory = mountPoint(t);
    const browsing = await startBlockgate(t, ['browse', ...names.map((name) => `${name}=${pathOf(name)}`), directory]);
    for (const [place, note] of Object.entries(notes))
      assert.equal(await readFile(join(directory, place, 'note'), 'utf8'), note);
    assert.equal(mountsUnder(directory).length, Object.keys(notes).length);
    assert.match(browsing.log, /span-b\/lvm\/span\/wide is the same as span-a\/lvm\/span\/wide/);
    await browsing.stop();
    assert.equal(existsSync(directory), false);
  });

  for (const engine of ENGINES) {
    test(`mount joins the disks of a guest, with the ${engine} engine`, needsFuse(), async (t) => {
      const names = ['span-a', 'span-b', 'parted-a', 'parted-b', 'thin'];
      const tree = await mount(t, ['--fuse-engine', engine, ...names.map((name) => `${name}=${pathOf(name)}`)]);
      for (const side of 'ab')
        assert.equal(await digestOf(tree.path(`span-${side}/lvm/span/wide`)), kernelDigest('wide'));
      assert.equal(await digestOf(tree.path('thin/lvm/thin/root')), kernelDigest('thin-root'));
      assert.deepEqual(await readdir(tree.path('parted-b/md')), ['parted', 'parted~partitions']);
      const info = JSON.parse(await readFile(tree.path('parted-a/info.json'), 'utf8'));
      assert.deepEqual([info.partitions, info.problems, info.arrays[0].path], [[], [], 'md/parted']);
      assert.deepEqual(info.innerPartitions, [{ path: 'md/parted~partitions/1', sizeBytes: 2 * MIB }]);
    });
  }

  test('a stalled disk hides only what needs it', needsFuse(), async (t) => {
    const storage = await mount(t, [`v=${pathOf('span-b')}`]);
    const tree = await mount(t, [`a=${pathOf('span-a')}`, `b=${storage.path('v/disk')}`]);
    storage.child.kill('SIGSTOP');
    defer(t, () => storage.child.kill('SIGCONT'));
    assert.deepEqual(await readdir(tree.path('a/lvm/span')), ['near']);
    await tree.waitForLog(/b was not searched for what this disk lacks: .*does not answer/);
    storage.child.kill('SIGCONT');
    await eventually('the volume to return', async () => (await readdir(tree.path('a/lvm/span'))).includes('wide'));
    assert.equal(await digestOf(tree.path('a/lvm/span/wide')), kernelDigest('wide'));
  });

  test('a server keeps its exports apart, and hands an open array to its successor', needsFuse(), async (t) => {
    const [directory, socket] = [mountPoint(t), `${await scratchFile(t, 0)}.sock`];
    const sources = ['span-a', 'span-b', 'stack-a'].map((name) => `${name}=${pathOf(name)}`);
    const args = ['serve', '--read-only', '--socket', socket, '--mount', directory, ...sources];
    const old = await startBlockgate(t, args);
    assert.deepEqual(await readdir(join(directory, 'span-a/lvm/span')), ['near']);
    const paths = ['md/stack', 'lvm/stack/vm~partitions/1'];
    const files = await Promise.all(paths.map((path) => openFile(t, join(directory, 'stack-a', path), 'r')));
    await startBlockgate(t, [...args, '--replace']);
    assert.equal(await old.exited, 0);
    const { device } = await survey('stack-a');
    for (const [index, path] of paths.entries())
      assert.deepEqual(await readAt(files[index], 0, 8 * KIB), await readBytes(device(path), 0, 8 * KIB));
  });
});
