/** How a mount begins and ends, and who may use it. */
import assert from 'node:assert/strict';
import { chmodSync, chownSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';
import { attempt, attemptBlockgate, BLOCKGATE, ROOT, run } from '../../../scripts/lib/run.js';
import { serve } from '../../support/gateway.js';
import { ENGINES, mount, mountPoint, mountsUnder, needsFuse, openFile, readAt, writeAt } from '../../support/mount.js';
import { MIB, scratchFile, scratchFolder } from '../../support/scratch.js';

const NOBODY = { uid: 65534, gid: 65534 };
const TEXT = 'the first bytes';
const volumeFile = (t) => scratchFile(t, TEXT.length, [[0, Buffer.from(TEXT)]]);

/**
 * Installs a copy that any user can read, less the package `without`. Returns Node's arguments for running it
 * in place of the checkout's program, as nobody.
 */
async function installForNobody(t, without) {
  const folder = scratchFolder(t);
  chmodSync(folder, 0o755);
  const copying = ['--recursive', 'bin', 'dist', 'node_modules', 'package.json', folder];
  // Links are much quicker, where the folder is on the same filesystem.
  await run('cp', ['--link', ...copying], { cwd: ROOT }).catch(() => run('cp', copying, { cwd: ROOT }));
  if (without !== undefined) rmSync(join(folder, 'node_modules', without), { recursive: true });
  const launch = `process.setgid(${NOBODY.gid}); process.setuid(${NOBODY.uid}); process.argv.splice(1, 1);`;
  writeFileSync(join(folder, 'launch.cjs'), `${launch} require('./bin/blockgate.cjs');`);
  return [join(folder, 'launch.cjs')];
}

async function volumeAndFolderOfNobody(t) {
  const [path, directory] = [await volumeFile(t), mountPoint(t)];
  for (const owned of [path, dirname(path), dirname(directory)]) chownSync(owned, NOBODY.uid, NOBODY.gid);
  return { path, directory };
}

for (const engine of ENGINES) {
  const mountWith = (t, args, options) => mount(t, ['--fuse-engine', engine, ...args], options);

  describe(`a mount of the ${engine} engine`, needsFuse(), () => {
    test('ends on a signal although it is busy, and keeps what was written', async (t) => {
      const path = await scratchFile(t, MIB);
      const directory = mountPoint(t, 'a $(touch b) "c",d');
      const tree = await mountWith(t, ['--writable', `v=${path}`], { directory });
      assert.match(mountsUnder(directory)[0], / fuse\.blockgate rw,nosuid,nodev,/);
      const disk = await openFile(t, tree.path('v/disk'));
      await writeAt(disk, 0, Buffer.from(TEXT));
      await tree.stop();
      assert.deepEqual(await readdir(dirname(directory)), []);
      await assert.rejects(readAt(disk, 0, 1), { code: 'ENOTCONN' });
      assert.ok(readFileSync(path, 'utf8').startsWith(TEXT));
    });

    test('ends when it is unmounted from outside', async (t) => {
      const tree = await mountWith(t, [await volumeFile(t)]);
      await run('umount', [tree.directory]);
      assert.equal(await tree.exited, 0, tree.log);
    });

    test('refuses a folder that is in use, and clears what a crash has left', async (t) => {
      const path = await volumeFile(t);
      const first = await mountWith(t, [`old=${path}`]);
      const { directory } = first;
      const refused = await attemptBlockgate(['mount', '--fuse-engine', engine, path, directory]);
      assert.match(refused.stderr, /another Blockgate is mounted on/);
      await first.kill('SIGKILL');
      await assert.rejects(readdir(directory), { code: 'ENOTCONN' });
      const second = await mountWith(t, [`new=${path}`], { directory });
      assert.equal(await readFile(second.path('new/disk'), 'utf8'), TEXT);
      await second.stop();
      assert.deepEqual(mountsUnder(directory), []);
    });

    test('is private unless asked, and then others may read but not write', async (t) => {
      const readAsNobody = async (args) => {
        const directory = mountPoint(t);
        chmodSync(dirname(directory), 0o755);
        const tree = await mountWith(t, [...args, '--writable', `v=${await volumeFile(t)}`], { directory });
        const writing = await attempt('dd', [`of=${tree.path('v/disk')}`, 'conv=notrunc'], { ...NOBODY, input: 'x' });
        assert.match(writing.stderr, /Permission denied/);
        return attempt('cat', [tree.path('v/disk')], NOBODY);
      };
      assert.match((await readAsNobody([])).stderr, /Permission denied/);
      assert.equal((await readAsNobody(['--allow-other'])).stdout, TEXT);
    });

    test('works for a user, through fusermount3', async (t) => {
      const { path, directory } = await volumeAndFolderOfNobody(t);
      // The native engine does without the optional package.
      const nodeArgs = await installForNobody(t, engine === 'native' ? 'fuse-native' : undefined);
      const tree = await mountWith(t, ['--writable', `v=${path}`], { directory, nodeArgs });
      assert.match(mountsUnder(directory)[0], /fuse\.blockgate .*user_id=65534/);
      await run('dd', [`of=${tree.path('v/disk')}`, 'conv=notrunc'], { ...NOBODY, input: 'THE' });
      assert.equal(await run('cat', [tree.path('v/disk')], NOBODY), 'THE first bytes');
      await tree.kill('SIGKILL');
      await (await mountWith(t, [path], { directory, nodeArgs })).stop();
      assert.deepEqual(mountsUnder(directory), []);
    });
  });
}

describe('mount', needsFuse(), () => {
  test('says what is wrong with its arguments, and leaves nothing', async (t) => {
    const [path, empty, directory] = [await volumeFile(t), scratchFolder(t), mountPoint(t)];
    const cases = [
      [[directory], /needs a source and a folder/],
      [[`${path}.missing`, directory], /cannot open .*missing/],
      [[path, dirname(path)], /is not empty/],
      [[path, path], /not a directory/],
      [[path, join(directory, 'below')], /cannot create/],
      [[`${empty}/`, empty], /is the pool to be mounted/],
    ];
    for (const [args, message] of cases) {
      const { status, stderr } = await attemptBlockgate(['mount', ...args], { timeout: 60_000 });
      assert.equal(status, 1);
      assert.match(stderr, message);
      assert.equal(stderr.trimEnd().split('\n').length, 1);
    }
    assert.ok(!existsSync(directory));
  });

  test('is part of serve with --mount, which goes on serving NBD if it is unmounted', async (t) => {
    const directory = mountPoint(t);
    const gateway = await serve(t, [`v=${await scratchFile(t, MIB)}`, '--mount', directory]);
    await run('dd', [`of=${join(directory, 'v/disk')}`, 'conv=notrunc'], { input: 'AAA' });
    await run('umount', [directory]);
    await gateway.waitForLog(/no longer mounted/);
    await run('qemu-io', ['-f', 'raw', '-c', 'read -P 0x41 0 3', gateway.uri('v')]);
    await gateway.stop();
    assert.ok(!existsSync(directory));
  });

  test('leaves alone what was mounted in its place', async (t) => {
    const tree = await mount(t, [`v=${await volumeFile(t)}`]);
    await openFile(t, tree.path('v/disk'), 'r');
    await run('umount', ['--lazy', tree.directory]);
    await run('mount', ['-t', 'tmpfs', 'none', tree.directory]);
    await tree.stop();
    assert.match(mountsUnder(tree.directory).join(), /^none \S+ tmpfs/);
  });

  test('says what a user or an installation lacks', async (t) => {
    const { path, directory } = await volumeAndFolderOfNobody(t);
    const program = [...(await installForNobody(t, 'fuse-native')), BLOCKGATE];
    const complaint = async (args, env) =>
      (await attempt(process.execPath, [...program, ...args, path, directory], { env })).stderr;
    assert.match(
      await complaint(['mount', '--fuse-engine=fuse-native']),
      /optional package fuse-native .*native engine\n$/,
    );
    assert.match(await complaint(['mount'], { PATH: '/nonexistent' }), /Install the fuse3 package/);
    assert.match(await complaint(['browse']), /only root can mount/);
    assert.ok(!existsSync(directory));
  });
});
