/** The ways of reading a file that go through the kernel's cache, and what a path means when it is replaced. */
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { renameSync, truncateSync, writeFileSync } from 'node:fs';
import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { describe, test } from 'node:test';
import { eventually, run } from '../../../scripts/lib/run.js';
import { serve } from '../../support/gateway.js';
import { ENGINES, mount, mountPoint, needsFuse, openFile, partition, readAt, writeAt } from '../../support/mount.js';
import { NbdClient } from '../../support/nbd-client.js';
import { defer, KIB, loopDevice, MIB, scratchFile, scratchFolder } from '../../support/scratch.js';

const WAYS = ['sendfile', 'splice', 'mmap', 'readahead'];
const READER = `
import mmap, os, sys
fd = os.open(sys.argv[1], os.O_RDONLY)
view = mmap.mmap(fd, 0, mmap.MAP_PRIVATE, mmap.PROT_READ)
out, into = os.pipe()
for line in sys.stdin:
    way, at = line.split()[0], int(line.split()[1])
    if way == 'readahead': os.posix_fadvise(fd, at, 4096, os.POSIX_FADV_WILLNEED)
    if way == 'mmap': os.write(into, view[at:at + 1])
    elif way == 'splice': os.splice(fd, into, 1, at)
    else: os.sendfile(into, fd, at, 1)
    print(os.read(out, 1)[0], flush=True)`;

/** Keeps the file open and mapped. The function returned resolves to the byte at an offset. */
function cachingReader(t, path) {
  const child = spawn('/usr/bin/python3', ['-c', READER, path], { stdio: ['pipe', 'pipe', 'inherit'] });
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  defer(t, () => child.stdin.end());
  return async (way, offset) => {
    child.stdin.write(`${way} ${offset}\n`);
    return Number((await lines.next()).value);
  };
}

const filled = (value) => Buffer.alloc(4 * KIB, value);

for (const engine of ENGINES) {
  describe(`the ${engine} engine`, { ...needsFuse(), concurrency: true }, () => {
    test('shows every answered write to every way of reading', async (t) => {
      const paths = [await scratchFile(t, 4 * MIB), await scratchFile(t, 4 * MIB)];
      for (const path of paths) await partition(path, 'label: dos\nstart=2048,size=2048\n');
      const directory = mountPoint(t);
      // One volume is on the native engine's worker, and one is not.
      const options = ['--workers', 2, '--mount', directory, '--fuse-engine', engine];
      const gateway = await serve(t, [`a=${paths[0]}`, `b=${paths[1]}`, ...options]);
      for (const name of ['a', 'b']) {
        const [diskPath, partPath] = [join(directory, name, 'disk'), join(directory, name, 'partitions/1')];
        const client = await NbdClient.open(t, gateway.socket, { name });
        const [disk, part] = [await openFile(t, diskPath), await openFile(t, partPath)];
        const [readDisk, readPart] = [cachingReader(t, diskPath), cachingReader(t, partPath)];
        const changes = {
          NBD: (value) => client.write(MIB, filled(value)).then(() => value),
          'zeroing over NBD': () => client.zero(MIB, 4 * KIB).then(() => 0),
          disk: (value) => writeAt(disk, MIB, filled(value)).then(() => value),
          partition: (value) => writeAt(part, 0, filled(value)).then(() => value),
        };
        if (engine === 'native') changes.fallocate = () => run('fallocate', ['-p', '-l', 4096, partPath]).then(() => 0);
        let value = 0;
        for (const way of WAYS) {
          for (const [how, change] of Object.entries(changes)) {
            const expected = await change(++value);
            assert.deepEqual(
              [await readDisk(way, MIB), await readPart(way, 0)],
              [expected, expected],
              `${way} after ${how}`,
            );
          }
        }
      }
      assert.doesNotMatch(gateway.log, /slow to drop/);
    });

    test('follows changes from outside, in its cache, its size and a loop device', async (t) => {
      const path = await scratchFile(t, MIB);
      const tree = await mount(t, ['--fuse-engine', engine, `v=${path}`]);
      const [source, disk] = [await openFile(t, path), await openFile(t, tree.path('v/disk'), 'r')];
      const read = cachingReader(t, tree.path('v/disk'));
      const loop = await loopDevice(t, tree.path('v/disk'), ['--read-only']);
      for (const [index, way] of WAYS.entries()) {
        assert.equal(await read(way, 0), index);
        await writeAt(source, 0, filled(index + 1));
        await eventually(`${way} to see it`, async () => (await read(way, 0)) === index + 1);
        const direct = await run('dd', [`if=${loop}`, 'iflag=direct', 'bs=4096', 'count=1'], { encoding: 'buffer' });
        assert.deepEqual(direct, filled(index + 1));
      }
      for (const sizeBytes of [2 * MIB, 3 * MIB]) {
        truncateSync(path, sizeBytes);
        assert.deepEqual([(await disk.stat()).size, (await stat(tree.path('v/disk'))).size], [sizeBytes, sizeBytes]);
      }
    });

    test('keeps odd names as text', async (t) => {
      const pool = scratchFolder(t);
      const name = 'a\x1b[31m\x7f\x9b"$(b) -c';
      writeFileSync(join(pool, 'plain'), 'x');
      const tree = await mount(t, ['--fuse-engine', engine, `${name}=${join(pool, 'plain')}`]);
      assert.deepEqual(await readdir(tree.directory), [name]);
      const text = await readFile(tree.path(name, 'info.json'), 'utf8');
      assert.doesNotMatch(text.replaceAll('\n', ''), /\p{Cc}/u);
      assert.equal(JSON.parse(text).name, name);
    });
  });
}

describe('a path that comes to mean something else', { ...needsFuse(), concurrency: true }, () => {
  test('gets an inode of its own when a partition moves, and the open file keeps its size', async (t) => {
    const path = await scratchFile(t, 8 * MIB, [
      [MIB, filled(1)],
      [2 * MIB, filled(2)],
    ]);
    await partition(path, 'label: dos\nstart=2048,size=2048\n');
    const tree = await mount(t, [`v=${path}`]);
    const part = tree.path('v/partitions/1');
    const [early, readEarly] = [await openFile(t, part, 'r'), cachingReader(t, part)];
    assert.equal(await readEarly('mmap', 0), 1);
    await partition(path, 'label: dos\nstart=4096,size=4096\n');
    const readLate = cachingReader(t, part);
    assert.deepEqual([await readLate('sendfile', 0), await readEarly('sendfile', 0)], [2, 1]);
    const [old, fresh] = [await early.stat(), await stat(part)];
    assert.deepEqual([old.size, fresh.size], [MIB, 2 * MIB]);
    assert.notEqual(old.ino, fresh.ino);
  });

  for (const engine of ENGINES) {
    test(`${engine}: gives the new volume, and the old file its own bytes or an error`, async (t) => {
      const [path, replacement] = [
        await scratchFile(t, MIB, [[0, filled(1)]]),
        await scratchFile(t, 2 * MIB, [[0, filled(2)]]),
      ];
      const tree = await mount(t, ['--fuse-engine', engine, `v=${path}`]);
      const early = await openFile(t, tree.path('v/disk'), 'r');
      renameSync(replacement, path);
      const late = await openFile(t, tree.path('v/disk'), 'r');
      assert.deepEqual([await readAt(late, 0, 4 * KIB), (await late.stat()).size], [filled(2), 2 * MIB]);
      await readAt(early, 0, 4 * KIB).then(
        (bytes) => assert.deepEqual(bytes, filled(1)),
        ({ code }) => assert.match(code, /^(EIO|ESTALE|ENOENT|ENODEV)$/),
      );
      if (engine === 'native') assert.equal((await early.stat()).size, MIB);
    });
  }

  test('gets a new inode for a new volume, even if no file is open', async (t) => {
    const [path, replacement] = [await scratchFile(t, MIB), await scratchFile(t, MIB)];
    const tree = await mount(t, [`v=${path}`]);
    const inode = async () => (await stat(tree.path('v/disk'))).ino;
    const first = await inode();
    assert.equal(await inode(), first);
    renameSync(replacement, path);
    assert.notEqual(await inode(), first);
  });
});
