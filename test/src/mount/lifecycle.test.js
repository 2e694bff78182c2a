/** How a mount begins and ends, and who may use it. */
import assert from 'node:assert/strict';
import { chmodSync, chownSync, cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';
import { ENGINES, mount, mountPoint, mountsUnder, needsFuse, openFile, readAt, writeAt } from '../../support/mount.js';
import { attempt, attemptBlockgate, ROOT, run } from '../../support/run.js';
import { MIB, scratchFile, scratchFolder } from '../../support/scratch.js';

const NOBODY = { uid: 65534, gid: 65534 };
const TEXT = 'the first bytes';
const volumeFile = (t) => scratchFile(t, TEXT.length, [[0, Buffer.from(TEXT)]]);

/** Node options that run `code` on the main thread before Blockgate. */
function preload(t, code) {
  const path = join(scratchFolder(t), 'preload.cjs');
  writeFileSync(path, `if (require('node:worker_threads').isMainThread) { ${code} }`);
  return ['--require', path];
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
      const [path, directory] = [await volumeFile(t), mountPoint(t)];
      for (const owned of [path, dirname(path), dirname(directory)]) chownSync(owned, NOBODY.uid, NOBODY.gid);
      const nodeArgs = preload(t, `process.setgid(${NOBODY.gid}); process.setuid(${NOBODY.uid});`);
      chmodSync(dirname(nodeArgs[1]), 0o755);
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

  test('leaves alone what was mounted in its place', async (t) => {
    const tree = await mount(t, [`v=${await volumeFile(t)}`]);
    await openFile(t, tree.path('v/disk'), 'r');
    await run('umount', ['--lazy', tree.directory]);
    await run('mount', ['-t', 'tmpfs', 'none', tree.directory]);
    await tree.stop();
    assert.match(mountsUnder(tree.directory).join(), /^none \S+ tmpfs/);
  });

  test('runs where fuse-native is not installed', async (t) => {
    const copy = scratchFolder(t);
    for (const part of ['bin', 'dist', 'package.json']) cpSync(join(ROOT, part), join(copy, part), { recursive: true });
    mkdirSync(join(copy, 'node_modules'));
    for (const name of await readdir(join(ROOT, 'node_modules'))) {
      if (name !== 'fuse-native') symlinkSync(join(ROOT, 'node_modules', name), join(copy, 'node_modules', name));
    }
    const [program, path] = [join(copy, 'bin/blockgate.cjs'), await volumeFile(t)];
    const refused = await attempt(process.execPath, [program, 'mount', '--fuse-engine=fuse-native', path, mountPoint(t)]);
    assert.match(refused.stderr, /^blockgate: cannot load the optional package fuse-native .*native engine\n$/);
    const script = `trap 'kill $!; wait' EXIT; "$0" "$1" mount "v=$2" "$3" &
      until [ -e "$3/v" ]; do sleep 0.1; done; cat "$3/v/disk"`;
    const args = ['-c', script, process.execPath, program, path, mountPoint(t)];
    assert.equal(await run('sh', args, { timeout: 60_000 }), TEXT);
  });
});
