/** What the files of the tree do, through both engines. */
import assert from 'node:assert/strict';
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { chmod, mkdir, open, readdir, readFile, rm, stat, truncate, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';
import { attempt, eventually, run } from '../../../scripts/lib/run.js';
import { ENGINES, mount, needsFuse, openFile, partition, readAt, writeAt } from '../../support/mount.js';
import { GIB, KIB, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

const LOGICAL_MBR = 'label: dos\nstart=2048,size=2048\nstart=4096,size=8192,type=5\nstart=6144,size=4096\n';
const readJson = async (path) => JSON.parse(await readFile(path, 'utf8'));

for (const engine of ENGINES) {
  const mountWith = (t, args) => mount(t, ['--fuse-engine', engine, ...args]);

  describe(`the ${engine} engine`, needsFuse(), () => {
    test('shows a volume with its partitions, read-only unless asked', async (t) => {
      const path = await scratchFile(t, 8 * MIB + 3, [[MIB, seededBytes(1, 7 * MIB + 3)]]);
      await partition(path, LOGICAL_MBR);
      const bytes = readFileSync(path);
      const tree = await mountWith(t, [`größe 1=${path}`]);
      const at = (name) => tree.path('größe 1', name);

      assert.deepEqual(await readdir(tree.directory), ['größe 1']);
      assert.deepEqual((await readdir(at(''))).sort(), ['disk', 'info.json', 'lvm', 'md', 'partitions']);
      assert.deepEqual(await readdir(at('partitions')), ['1', '5']);
      assert.ok((await readFile(at('partitions/5'))).equals(bytes.subarray(3 * MIB, 5 * MIB)));
      assert.deepEqual(await readJson(at('info.json')), {
        name: 'größe 1',
        source: `file:${path}`,
        sizeBytes: bytes.length,
        readOnly: true,
        partitions: [
          { number: 1, offset: MIB, sizeBytes: MIB },
          { number: 5, offset: 3 * MIB, sizeBytes: 2 * MIB },
        ],
        logicalVolumes: [],
        arrays: [],
        innerPartitions: [],
        problems: [1, 5].map(
          (number) =>
            `partitions/${number}: it holds no filesystem, partition table or label that Blockgate recognises`,
        ),
      });
      const disk = await openFile(t, at('disk'), 'r');
      for (const length of [1, 4 * KIB, 100 * KIB + 1, MIB - 8 * KIB, MIB, 3 * MIB]) {
        for (const offset of [0, MIB + 4095, bytes.length - 2, bytes.length, 5 * GIB]) {
          const expected = bytes.subarray(offset, offset + length);
          assert.ok((await readAt(disk, offset, length)).equals(expected), `${length} bytes at ${offset}`);
        }
      }
      for (const name of ['disk', 'partitions/1', 'info.json']) {
        assert.equal((await stat(at(name))).mode & 0o777, 0o444);
        await assert.rejects(open(at(name), 'r+'), { code: 'EROFS' });
      }
      await assert.rejects(stat(at('partitions/2')), { code: 'ENOENT' });
    });

    test('writes in place, and never changes a size or the tree', async (t) => {
      const path = await scratchFile(t, 6 * GIB);
      await partition(path, LOGICAL_MBR);
      const tree = await mountWith(t, ['--writable', `v=${path}`]);
      const [source, disk] = [await openFile(t, path, 'r'), await openFile(t, tree.path('v/disk'))];
      const bytes = seededBytes(2, 2 * MIB + 5);
      await writeAt(disk, 5 * GIB + 1, bytes);
      await disk.sync();
      assert.ok((await readAt(source, 5 * GIB + 1, bytes.length)).equals(bytes));

      const first = await openFile(t, tree.path('v/partitions/1'));
      const beyond = await readAt(source, 2 * MIB, 512);
      assert.equal((await writeAt(first, MIB - 3, bytes)).bytesWritten, 3);
      await assert.rejects(writeAt(first, MIB, bytes), { code: 'ENOSPC' });
      assert.deepEqual(await readAt(disk, 2 * MIB - 3, 515), Buffer.concat([bytes.subarray(0, 3), beyond]));

      await assert.rejects(writeFile(tree.path('v/disk'), 'x'), { code: 'EPERM' });
      await assert.rejects(disk.truncate(7 * GIB), { code: 'EPERM' });
      await tree.waitForLog(/conv=notrunc/);
      await truncate(tree.path('v/partitions/1'), MIB);
      for (const change of [(at) => mkdir(`${at}2`), rm, (at) => chmod(at, 0o666)]) {
        await assert.rejects(change(tree.path('v/disk')), { code: /^(EPERM|ENOSYS)$/ });
      }
      assert.equal((await disk.stat()).size, 6 * GIB);
    });

    test('passes fio with verification', async (t) => {
      const tree = await mountWith(t, ['--writable', `v=${await scratchFile(t, 48 * MIB)}`]);
      const shared = [`--filename=${tree.path('v/disk')}`, '--size=16M', '--rw=randwrite', '--verify=crc32c'];
      const jobs = [
        '--name=deep --ioengine=libaio --direct=1 --iodepth=32 --bsrange=4k-64k',
        '--name=large --ioengine=libaio --direct=1 --iodepth=8 --bs=1M --offset=16M',
        '--name=odd --ioengine=psync --bsrange=1000-300000 --bs_unaligned --fsync=50 --offset=32M',
      ].flatMap((job) => job.split(' '));
      const report = await run('fio', ['--output-format=json', '--verify_state_save=0', ...shared, ...jobs]);
      for (const { jobname, read, write } of JSON.parse(report).jobs) {
        assert.ok(write.io_bytes > 8 * MIB && read.io_bytes >= write.io_bytes, `${jobname} has verified too little`);
      }
    });

    test('follows a change of the partition table and of the size', async (t) => {
      const path = await scratchFile(t, 8 * MIB, [[MIB, seededBytes(3, 4 * MIB)]]);
      await partition(path, 'label: dos\nstart=2048,size=2048\n');
      const tree = await mountWith(t, [`v=${path}`]);
      const early = await openFile(t, tree.path('v/partitions/1'), 'r');
      const disk = await openFile(t, tree.path('v/disk'), 'r');
      await partition(path, 'label: dos\nstart=4096,size=2048\n');
      assert.ok((await readFile(tree.path('v/partitions/1'))).equals(await readAt(disk, 2 * MIB, MIB)));
      assert.ok((await readAt(early, 0, MIB)).equals(await readAt(disk, MIB, MIB)));

      truncateSync(path, 9 * MIB);
      assert.equal((await readAt(disk, 8 * MIB, 2 * MIB)).length, MIB);
      await eventually('the new size', async () => (await stat(tree.path('v/disk'))).size === 9 * MIB);
    });

    test('hides a corrupt partition table, says why, and still reads the disk', async (t) => {
      const path = await scratchFile(t, 8 * MIB);
      await partition(path, 'label: gpt\n,1M\n');
      const bytes = readFileSync(path)
        .fill(0xff, 540, 560)
        .fill(0xff, 8 * MIB - 480, 8 * MIB - 460);
      writeFileSync(path, bytes);
      const tree = await mountWith(t, [`v=${path}`]);
      assert.deepEqual(await readdir(tree.path('v/partitions')), []);
      await tree.waitForLog(/GPT/);
      assert.match((await readJson(tree.path('v/info.json'))).problems[0], /GPT/);
      assert.ok((await readFile(tree.path('v/disk'))).equals(bytes));
    });

    test('keeps the size of a partition that is cut short, and fails what is missing', async (t) => {
      const path = await scratchFile(t, 8 * MIB, [[MIB, seededBytes('cut', 5 * MIB)]]);
      await partition(path, 'label: gpt\n,1M\n,4M\n');
      truncateSync(path, 4 * MIB);
      const tree = await mountWith(t, ['--writable', `v=${path}`]);
      await writeAt(await openFile(t, tree.path('v/partitions/1')), 0, Buffer.from('sound'));
      await assert.rejects(open(tree.path('v/partitions/2'), 'r+'), { code: 'EROFS' });
      const cut = await openFile(t, tree.path('v/partitions/2'), 'r');
      assert.equal((await cut.stat()).size, 4 * MIB);
      assert.ok((await readAt(cut, 0, 2 * MIB)).equals(readFileSync(path).subarray(2 * MIB)));
      await assert.rejects(readAt(cut, 2 * MIB, 1), { code: 'EIO' });
      await assert.rejects(
        run('cp', ['--sparse=always', tree.path('v/partitions/2'), `${path}.copy`]),
        /Input.output error/,
      );
      assert.match((await readJson(tree.path('v/info.json'))).problems[0], /partition 2 is cut short/);
    });

    test('shows the partitions of a hybrid ISO', async (t) => {
      const [folder, boot] = [scratchFolder(t), seededBytes('boot', 64 * KIB)];
      writeFileSync(join(folder, 'efi.img'), boot);
      writeFileSync(join(folder, 'bios.img'), Buffer.alloc(2 * KIB).fill('fbc07870', 64, 68, 'hex'));
      const [code, path] = [await scratchFile(t, 432, [[0, Buffer.from('code')]]), await scratchFile(t, 0)];
      const bios = ['-isohybrid-mbr', code, '-b', 'bios.img', '-no-emul-boot', '-eltorito-alt-boot'];
      const efi = ['-e', 'efi.img', '-no-emul-boot', '-isohybrid-gpt-basdat'];
      await run('xorriso', ['-as', 'mkisofs', '-quiet', '-o', path, ...bios, ...efi, folder]);
      const tree = await mountWith(t, [`v=${path}`]);
      assert.deepEqual(await readdir(tree.path('v/partitions')), ['1', '2']);
      assert.ok((await readFile(tree.path('v/partitions/2'))).equals(boot));
      await tree.waitForLog(/partitions 1 and 2 overlap/);
    });

    test('lists a pool of thousands, opens only what is used, and shows new volumes', async (t) => {
      const pool = scratchFolder(t);
      const names = Array.from({ length: 3000 }, (_, index) => `volume-${index}`).sort();
      for (const name of names) writeFileSync(join(pool, name), name);
      const tree = await mountWith(t, ['--writable', '--log-level=debug', `p=${pool}/`]);
      assert.deepEqual((await readdir(tree.path('p'))).sort(), names);
      assert.equal((await run('ls', ['-l', tree.path('p')])).match(/^d/gm).length, names.length);
      assert.doesNotMatch(tree.log, /opened/);

      await assert.rejects(stat(tree.path('p/new')), { code: 'ENOENT' });
      writeFileSync(join(pool, 'new'), 'fresh');
      assert.equal(await readFile(tree.path('p/new/disk'), 'utf8'), 'fresh');
      await rm(join(pool, names[0]));
      assert.deepEqual((await readdir(tree.path('p'))).sort(), ['new', ...names.slice(1)]);
    });
  });
}

describe('holes, through the native engine', needsFuse(), () => {
  const SEEKS = `
import errno, json, os, sys
fd = os.open(sys.argv[1], os.O_RDONLY)
def seek(offset, whence):
    try: return os.lseek(fd, offset, whence)
    except OSError as error: return errno.errorcode[error.errno]
print(json.dumps([[seek(int(at), os.SEEK_DATA), seek(int(at), os.SEEK_HOLE)] for at in sys.argv[2:]]))`;
  const seeks = async (path, offsets) => JSON.parse(await run('/usr/bin/python3', ['-c', SEEKS, path, ...offsets]));

  test('are punched, zeroed and found as in the file itself', async (t) => {
    const model = seededBytes(4, 4 * MIB);
    const path = await scratchFile(t, 64 * GIB, [
      [0, model],
      [40 * GIB, model],
    ]);
    const tree = await mount(t, ['--writable', `v=${path}`]);
    const disk = tree.path('v/disk');
    await run('fallocate', ['--punch-hole', '--offset', MIB - 5, '--length', MIB + 10, disk]);
    await run('fallocate', ['--zero-range', '--offset', 3 * MIB + 1, '--length', 100, disk]);
    model.fill(0, MIB - 5, 2 * MIB + 5).fill(0, 3 * MIB + 1, 3 * MIB + 101);
    assert.deepEqual(await seeks(disk, [0, MIB + 1, 4 * MIB, 41 * GIB, 64 * GIB]), [
      [0, MIB],
      [2 * MIB, MIB + 1],
      [40 * GIB, 4 * MIB],
      ['ENXIO', 41 * GIB],
      ['ENXIO', 'ENXIO'],
    ]);
    assert.ok((await readAt(await openFile(t, path, 'r'), 0, 4 * MIB)).equals(model));

    const copy = join(dirname(path), 'copy');
    await run('cp', [disk, copy], { timeout: 60_000 });
    assert.ok((await readAt(await openFile(t, copy, 'r'), 0, 4 * MIB)).equals(model));
    assert.ok((await stat(copy)).blocks * 512 < 16 * MIB);
    const growing = await attempt('fallocate', ['--zero-range', '--offset', 64 * GIB - 1, '--length', 2, disk]);
    assert.match(growing.stderr, /No space left/);
  });
});
