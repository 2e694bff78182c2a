/** The stalled storage here is another mount, whose process is stopped. */
import assert from 'node:assert/strict';
import { readdir, readFile } from 'node:fs/promises';
import { describe, test } from 'node:test';
import { attemptBlockgate, eventually, run } from '../../../scripts/lib/run.js';
import { ENGINES, mount, needsFuse, openFile } from '../../support/mount.js';
import { defer, MIB, scratchFile } from '../../support/scratch.js';

function stall(t, { child }) {
  child.kill('SIGSTOP');
  defer(t, () => child.kill('SIGCONT'));
}

describe('stalled storage', { ...needsFuse(), concurrency: true }, () => {
  for (const engine of ENGINES) {
    test(`${engine}: holds up no other volume, however deep its queue`, async (t) => {
      const storage = await mount(t, [`v=${await scratchFile(t, 4 * MIB)}`]);
      const healthy = await scratchFile(t, MIB);
      const tree = await mount(t, ['--fuse-engine', engine, `slow=${storage.path('v/disk')}`, `fast=${healthy}`]);
      const slow = await openFile(t, tree.path('slow/disk'), 'r');
      stall(t, storage);
      // Read-ahead shares the kernel's one queue with asynchronous I/O, and its caller does not wait.
      const script =
        'import os, sys\nfor at in range(200): os.posix_fadvise(3, at * 8192, 4096, os.POSIX_FADV_WILLNEED)';
      await run('/usr/bin/python3', ['-c', script], { stdio: ['pipe', 'pipe', 'pipe', slow.fd], timeout: 60_000 });
      assert.deepEqual((await readdir(tree.directory)).sort(), ['fast', 'slow']);
      assert.equal(JSON.parse(await readFile(tree.path('fast/info.json'), 'utf8')).sizeBytes, MIB);
      const job = ['--name=a', '--readonly', '--rw=read', '--ioengine=libaio', '--direct=1', '--iodepth=4'];
      await run('fio', [...job, `--filename=${tree.path('fast/disk')}`], { timeout: 60_000 });
    });
  }

  test('under the mount point fails the command, and is named', async (t) => {
    const path = await scratchFile(t, MIB);
    const storage = await mount(t, [`v=${path}`]);
    stall(t, storage);
    await eventually('the stop', async () => /\) T /.test(await readFile(`/proc/${storage.child.pid}/stat`, 'utf8')));
    const { status, stderr } = await attemptBlockgate(['mount', path, storage.path('v/new')], { timeout: 120_000 });
    assert.equal(status, 1);
    assert.match(stderr, /v\/new does not answer/);
  });
});
