import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { attemptBlockgate, eventually, run } from '../../../scripts/lib/run.js';
import { createImage, rbd, removeLater, uniqueName } from '../../support/ceph.js';
import { startBlockgate } from '../../support/gateway.js';
import { mount, mountPoint, mountsUnder, needsFuse, openFile, partition, writeAt } from '../../support/mount.js';
import { needsCeph, needsPrograms } from '../../support/needs.js';
import { digestOf, KIB, loopDevice, MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';

const PRECIOUS = seededBytes('precious', 300 * KIB);

/** The loop devices that a `browse` has set up and that are not mounted. Another test's are so only briefly. */
function idleLoops() {
  const mounts = readFileSync('/proc/self/mounts', 'utf8');
  const backingFile = (name) => {
    try {
      return readFileSync(`/sys/block/${name}/loop/backing_file`, 'utf8');
    } catch {
      return '';
    }
  };
  return readdirSync('/sys/block').filter(
    (name) => backingFile(name).includes('blockgate-browse') && !mounts.includes(`/dev/${name} `),
  );
}

async function browse(t, source, directory = mountPoint(t)) {
  const TMPDIR = scratchFolder(t);
  const running = await startBlockgate(t, ['browse', source, directory], { env: { TMPDIR } });
  assert.deepEqual(readdirSync(TMPDIR), []);
  return Object.assign(running, { directory, read: (path) => readFile(join(directory, path)) });
}

async function assertNothingLeft(directory, { wasThere = false } = {}) {
  assert.deepEqual(mountsUnder(directory), []);
  assert.deepEqual(existsSync(directory) && readdirSync(directory), wasThere && []);
  await eventually('the loop devices to go', () => idleLoops().length === 0);
}

/** Mounts the filesystem in a file, as its owner would, and stores the precious file with no more than an fsync. */
async function mountAndStore(t, file) {
  const directory = mountPoint(t);
  mkdirSync(directory);
  await run('mount', ['-o', 'loop', file, directory]);
  const handle = await openFile(t, join(directory, 'precious'), 'w');
  await writeAt(handle, 0, PRECIOUS);
  await handle.sync();
  await handle.close();
  return directory;
}

/** Makes an ext4 at `offset` of a file, with one file in it. */
async function makeExt4(t, path, offset, sizeBytes, text) {
  const contents = scratchFolder(t);
  writeFileSync(join(contents, 'note'), text);
  await run('mkfs.ext4', ['-qF', '-d', contents, '-E', `offset=${offset},nodiscard`, path, `${sizeBytes / KIB}k`]);
}

/** Makes an LVM with the volumes `first` and `home` in a range of a file. Resolves to the offset of `home`. */
async function makeLvm(t, path, offset, sizeBytes, group) {
  const device = (
    await run('losetup', ['--find', '--show', '--offset', offset, '--sizelimit', sizeBytes, path])
  ).trim();
  const env = { LVM_SYSTEM_DIR: scratchFolder(t) };
  const lvm = (...args) => run('lvm', [...args, '--devices', device, '--driverloaded', 'n'], { env });
  try {
    await lvm('vgcreate', '--dataalignment=1m', '--physicalextentsize=1m', group, device);
    for (const name of ['first', 'home']) await lvm('lvcreate', '-an', '-Zn', '-L8m', '-n', name, group);
  } finally {
    await run('losetup', ['--detach', device]);
  }
  return offset + 9 * MIB;
}

const FILESYSTEMS = {
  ext4: { size: '32M', isDirty: async (file) => /needs_recovery/.test(await run('dumpe2fs', ['-h', file])) },
  xfs: { size: '300M', isDirty: async (file) => /<DIRTY>/.test(await run('xfs_logprint', ['-t', file])) },
};

describe('browsing an RBD snapshot', { ...needsFuse(), ...needsCeph() }, () => {
  for (const [type, { size, isDirty }] of Object.entries(FILESYSTEMS)) {
    test(`gives back a file deleted from ${type}, while that is still mounted`, async (t) => {
      const image = await createImage(t, size);
      const tree = await mount(t, ['--writable', `v=rbd:${image}`]);
      await run(`mkfs.${type}`, ['-q', tree.path('v/disk')]);
      const original = await mountAndStore(t, tree.path('v/disk'));
      await rbd(['snap', 'create', '--no-progress', `${image}@before`]);
      await rm(join(original, 'precious'));
      const copy = await scratchFile(t, 0);
      await run('cp', [tree.path('v/snapshots/before/disk'), copy]);
      assert.ok(await isDirty(copy));

      const browsing = await browse(t, `rbd:${image}@before`);
      assert.match(mountsUnder(browsing.directory).join(), new RegExp(`/disk ${type} ro,nosuid,nodev,`));
      await run('cp', [join(browsing.directory, 'disk/precious'), original]);
      assert.ok((await readFile(join(original, 'precious'))).equals(PRECIOUS));
      await assert.rejects(writeFile(join(browsing.directory, 'disk/new'), ''), { code: 'EROFS' });
      assert.doesNotMatch(browsing.log, /not replayed/);
      await browsing.stop();
      await assertNothingLeft(browsing.directory);
    });
  }

  test('reads a file from a logical volume in a GPT partition', async (t) => {
    const path = await scratchFile(t, 40 * MIB);
    const group = uniqueName('group');
    await partition(path, 'label: gpt\nstart=1MiB,size=8MiB\nstart=9MiB,size=24MiB,type=lvm\nstart=33MiB,size=2MiB\n');
    await makeExt4(t, path, MIB, 8 * MIB, 'in a partition');
    const homeOffset = await makeLvm(t, path, 9 * MIB, 24 * MIB, group);
    await makeExt4(t, path, homeOffset, 8 * MIB, 'in a logical volume');
    const image = `rbd/${uniqueName('image')}`;
    await rbd(['import', '--no-progress', path, image]);
    removeLater(t, image);
    await rbd(['snap', 'create', '--no-progress', `${image}@before`]);
    await run('qemu-io', ['-f', 'raw', '-c', 'write -z 0 40M', `rbd:${image}`]);

    const browsing = await browse(t, `rbd:${image}@before`);
    assert.equal(String(await browsing.read(`lvm/${group}/home/note`)), 'in a logical volume');
    assert.equal(String(await browsing.read('partitions/1/note')), 'in a partition');
    assert.equal(mountsUnder(browsing.directory).length, 2);
    await browsing.stop();
    await assertNothingLeft(browsing.directory);

    const home = readFileSync(path).subarray(homeOffset, homeOffset + 8 * MIB);
    for (const engine of ['native', 'fuse-native']) {
      const tree = await mount(t, ['--fuse-engine', engine, `v=rbd:${image}`]);
      assert.deepEqual(await readdir(tree.path('v/lvm')), []);
      assert.deepEqual(await readdir(tree.path('v/snapshots/before/lvm', group)), ['first', 'home']);
      assert.ok((await readFile(tree.path('v/snapshots/before/lvm', group, 'home'))).equals(home));
    }
  });
});

describe('browsing a file', needsFuse(), () => {
  async function ext4File(t) {
    const path = await scratchFile(t, 8 * MIB);
    await makeExt4(t, path, 0, 8 * MIB, 'hello');
    return path;
  }

  test('replays a dirty journal without a write to the source, and ends although it is busy', async (t) => {
    const live = await ext4File(t);
    await mountAndStore(t, live);
    const crashed = await scratchFile(t, 0, [[0, readFileSync(live)]]);
    assert.ok(await FILESYSTEMS.ext4.isDirty(crashed));
    const digest = await digestOf(crashed);
    const browsing = await browse(t, crashed);
    assert.ok((await browsing.read('disk/precious')).equals(PRECIOUS));
    const held = await openFile(t, join(browsing.directory, 'disk/note'), 'r');
    await browsing.stop();
    await held.close();
    await assertNothingLeft(browsing.directory);
    assert.equal(await digestOf(crashed), digest);
  });

  test('mounts what it can, and says what it leaves out', async (t) => {
    const swap = await scratchFile(t, MIB, [[0, Buffer.alloc(MIB)]]);
    await run('mkswap', [swap]);
    const path = await scratchFile(t, 20 * MIB, [[17 * MIB, readFileSync(swap)]]);
    await partition(path, 'label: dos\nstart=1MiB,size=8MiB\nstart=9MiB,size=4MiB\nstart=17MiB,size=1MiB\n');
    await makeExt4(t, path, MIB, 8 * MIB, 'whole');
    await makeExt4(t, path, 9 * MIB, 8 * MIB, 'larger than its partition');
    const browsing = await browse(t, path);
    assert.deepEqual(await readdir(join(browsing.directory, 'partitions')), ['1']);
    assert.match(browsing.log, /partitions\/2 \(ext4\) is left out/);
    assert.match(browsing.log, /partitions\/3 \(swap\) is left out/);
    await run('umount', [join(browsing.directory, 'partitions/1')]);
    assert.equal(await browsing.exited, 0);
    await assertNothingLeft(browsing.directory);
  });

  test('names a partition that it does not recognise, and reads one that is cut short as far as it goes', async (t) => {
    const path = await scratchFile(t, 20 * MIB);
    await partition(path, 'label: dos\nstart=1MiB,size=1MiB\nstart=2MiB,size=16MiB\n');
    await makeExt4(t, path, 2 * MIB, 16 * MIB, 'before the cut');
    truncateSync(path, 12 * MIB);
    const browsing = await browse(t, path);
    assert.equal(String(await browsing.read('partitions/2/note')), 'before the cut');
    const { problems } = JSON.parse(browsing.log.split('\n').find((line) => line.includes('"ready"')));
    assert.match(problems.join(), /partition 2 is cut short.*partitions\/1 is left out/);
  });

  test('shows every subvolume of a btrfs, whichever is the default', async (t) => {
    const path = await scratchFile(t, 128 * MIB);
    await run('mkfs.btrfs', ['-q', path]);
    const live = await mountAndStore(t, path);
    for (const name of ['root', 'home']) {
      await run('btrfs', ['subvolume', 'create', join(live, name)]);
      writeFileSync(join(live, name, 'note'), name);
    }
    await run('btrfs', ['subvolume', 'set-default', join(live, 'root')]);
    await run('umount', [live]);
    const browsing = await browse(t, path);
    assert.equal(String(await browsing.read('disk/note')), 'root');
    assert.equal(String(await browsing.read('disk~subvolumes/home/note')), 'home');
    assert.ok((await browsing.read('disk~subvolumes/precious')).equals(PRECIOUS));
    await browsing.stop();
    await assertNothingLeft(browsing.directory);
  });

  test('reads NTFS with whichever driver there is', needsPrograms('ntfs-3g'), async (t) => {
    const path = await scratchFile(t, 8 * MIB);
    await run('mkntfs', ['--quiet', '--force', '--fast', path]);
    await run('ntfscp', [path, await scratchFile(t, 0, [[0, PRECIOUS]]), 'precious']);
    const browsing = await browse(t, path);
    assert.match(mountsUnder(browsing.directory).join(), / ro,nosuid,nodev,/);
    assert.ok((await browsing.read('disk/precious')).equals(PRECIOUS));
    await browsing.stop();
    await assertNothingLeft(browsing.directory);
  });

  test('refuses names of disks that would clash or leave its folder', async (t) => {
    const [path, directory] = [await ext4File(t), mountPoint(t)];
    assert.match((await attemptBlockgate(['browse', path, path, directory])).stderr, /named "disk.*NAME=SOURCE/);
    assert.match(
      (await attemptBlockgate(['browse', path, `..=${path}`, directory])).stderr,
      /no folder can be named "\.\."/,
    );
    await assertNothingLeft(directory);
  });

  test('keeps away from devices that a filesystem names', async (t) => {
    const [journal, path] = [await scratchFile(t, 8 * MIB), await scratchFile(t, 8 * MIB)];
    const journalDevice = await loopDevice(t, journal);
    await run('mkfs.ext4', ['-q', '-b4096', '-O', 'journal_dev', journalDevice]);
    await run('mkfs.ext4', ['-q', '-b4096', '-J', `device=${journalDevice}`, path]);
    const browsing = await browse(t, path);
    assert.match(mountsUnder(browsing.directory).join(), /norecovery/);
    assert.match(browsing.log, /journal was not replayed: it is on another device/);
    await browsing.stop();

    const halves = [await scratchFile(t, 128 * MIB), await scratchFile(t, 128 * MIB)];
    await run('mkfs.btrfs', ['-q', '-m', 'single', ...halves]);
    const { status, stderr } = await attemptBlockgate(['browse', halves[0], browsing.directory], { timeout: 60_000 });
    assert.equal(status, 1);
    assert.match(stderr, /it spans 2 devices.*\nblockgate: .* holds no filesystem that can be mounted/);
    await assertNothingLeft(browsing.directory);
  });

  test('refuses a folder that is in use, and clears what a crash has left', async (t) => {
    const path = await ext4File(t);
    const { directory, kill } = await browse(t, path);
    assert.match((await attemptBlockgate(['browse', path, directory])).stderr, /another Blockgate is mounted in/);
    await kill('SIGKILL');
    const second = await browse(t, path, directory);
    assert.equal(String(await second.read('disk/note')), 'hello');
    await second.stop();
    await assertNothingLeft(directory, { wasThere: true });
  });
});
