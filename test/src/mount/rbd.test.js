/** The tree over real RBD images, through both engines. */
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { readdir, readFile, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import { describe, test } from 'node:test';
import { run } from '../../../scripts/lib/run.js';
import { createImage, exportImage, rbd } from '../../support/ceph.js';
import { ENGINES, mount, needsFuse, openFile, writeAt } from '../../support/mount.js';
import { needsCeph } from '../../support/needs.js';
import { KIB, MIB, seededBytes } from '../../support/scratch.js';

for (const engine of ENGINES) {
  const mountWith = (t, args) => mount(t, ['--fuse-engine', engine, ...args]);

  describe(`an RBD image through the ${engine} engine`, { ...needsFuse(), ...needsCeph() }, () => {
    test('has in the cluster what fsync and O_DSYNC have flushed from a write-back cache', async (t) => {
      const image = await createImage(t, '4M');
      const tree = await mountWith(t, ['--writable', '--cache-mode=writeback', `v=rbd:${image}`]);
      const bytes = seededBytes(engine, 8 * KIB);
      /** What a crash at this moment would leave. */
      const stored = async () => {
        tree.child.kill('SIGSTOP');
        return (await exportImage(image).finally(() => tree.child.kill('SIGCONT'))).subarray(0, bytes.length);
      };
      // A child closes the descriptors that it inherits, and until one close is refused the kernel reports each.
      await readFile(tree.path('v/info.json'));
      const disk = await openFile(t, tree.path('v/disk'));
      await writeAt(disk, 0, bytes);
      await disk.sync();
      assert.ok((await stored()).equals(bytes));
      await writeAt(await openFile(t, tree.path('v/disk'), constants.O_WRONLY | constants.O_DSYNC), 0, bytes.reverse());
      assert.ok((await stored()).equals(bytes));
    });

    test('passes fio with verification, and shows its snapshots as they come', async (t) => {
      const image = await createImage(t, '8M', ['--object-size=1M']);
      const tree = await mountWith(t, ['--writable', `v=rbd:${image}`]);
      const job = '--name=job --rw=randwrite --ioengine=libaio --direct=1 --iodepth=16 --bsrange=4k-1M --verify=crc32c';
      await run('fio', [...job.split(' '), '--verify_state_save=0', `--filename=${tree.path('v/disk')}`]);
      assert.deepEqual(await readdir(tree.path('v/snapshots')), []);
      await rbd(['snap', 'create', '--no-progress', `${image}@one two`]);
      await writeAt(await openFile(t, tree.path('v/disk')), MIB, Buffer.from('newer'));

      const snapshot = (name) => tree.path('v/snapshots/one two', name);
      const older = await readFile(snapshot('disk'));
      assert.ok(older.equals(await exportImage(`${image}@one two`)));
      assert.ok(!older.equals(await readFile(tree.path('v/disk'))));
      assert.deepEqual((await readdir(snapshot(''))).sort(), [
        'disk',
        'info.json',
        'lvm',
        'md',
        'objects',
        'partitions',
      ]);
      await assert.rejects(openFile(t, snapshot('disk')), { code: 'EROFS' });
    });

    test('shows its objects as RADOS has them, now and in a snapshot, and can be mounted from them', async (t) => {
      const image = await createImage(t, '8M', ['--object-size=1M']);
      const prefix = JSON.parse(await rbd(['info', '--format=json', image])).block_name_prefix;
      const [second, last] = [1, 7].map((number) => `${prefix}.${String(number).padStart(16, '0')}`);
      const tree = await mountWith(t, ['--writable', `v=rbd:${image}`, `rebuilt=rados:rbd/${prefix}`]);
      const disk = await openFile(t, tree.path('v/disk'));
      await writeAt(disk, MIB, Buffer.from('old'));
      await rbd(['snap', 'create', '--no-progress', `${image}@before`]);
      await writeAt(disk, MIB, Buffer.from('newer'));
      await writeAt(disk, 7 * MIB, seededBytes(1, MIB));

      assert.deepEqual(await readdir(tree.path('v/objects')), [second, last]);
      for (const name of [second, last]) {
        const stored = await run('rados', ['--pool=rbd', 'get', name, '-'], { encoding: 'buffer' });
        assert.ok((await readFile(tree.path('v/objects', name))).equals(stored));
      }
      assert.deepEqual(await readdir(tree.path('v/snapshots/before/objects')), [second]);
      assert.match(await readFile(tree.path('v/snapshots/before/objects', second), 'utf8'), /^old\0*$/);
      await assert.rejects(stat(tree.path('v/objects/rbd_directory')), { code: 'ENOENT' });
      await assert.rejects(openFile(t, tree.path('v/objects', last)), { code: 'EROFS' });
      assert.ok((await readFile(tree.path('rebuilt/disk'))).equals(await exportImage(image)));
      await tree.stop();
    });

    test('is not locked by looking at it in a writable pool', async (t) => {
      const tree = await mountWith(t, ['--writable', 'rbd:rbd/']);
      const image = await createImage(t, '4M');
      assert.ok((await readdir(tree.directory)).includes(basename(image)));
      const disk = tree.path(basename(image), 'disk');
      assert.equal((await stat(disk)).size, 4 * MIB);
      const locks = async () => JSON.parse(await rbd(['lock', 'list', '--format=json', image])).length;
      assert.equal(await locks(), 0);
      const file = await openFile(t, disk);
      assert.equal(await locks(), 1);
      await file.close();
      await tree.stop();
    });
  });
}
