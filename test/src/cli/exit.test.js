import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { BLOCKGATE, eventually, ROOT, run } from '../../../scripts/lib/run.js';
import { defer, MIB, scratchFolder, seededBytes } from '../../support/scratch.js';
import { folderWithDisks } from '../../support/service.js';

for (const way of ['throwing', 'rejecting']) {
  test(`a fault that arises by ${way} ends the process, though a call never returns`, async (t) => {
    const cwd = folderWithDisks(t, ['a']);
    await run('mkfifo', ['fifo'], { cwd });
    const preload = ['--require', `${ROOT}test/support/fail-while-stalled.cjs`];
    const env = { ...process.env, STALL_FIFO: 'fifo', FAIL_BY: way };
    const child = spawn(process.execPath, [...preload, BLOCKGATE, 'serve', 'a.img', '--socket', 's'], { cwd, env });
    defer(t, () => child.kill('SIGKILL'));
    let log = '';
    child.stderr.on('data', (text) => {
      log += text;
    });
    await eventually('the gateway', () => log.includes('ready'));
    child.kill('SIGWINCH');
    await eventually('its end', () => child.exitCode !== null && child.stderr.readableEnded, 30_000);
    assert.equal(child.exitCode, 1);
    assert.match(log, /unexpected failure: Error: injected fault\n {4}at /);
  });
}

test('a command finishes its work when nobody reads its remarks', async (t) => {
  const cwd = scratchFolder(t);
  // It looks like a qcow2 file, which earns a warning.
  const bytes = Buffer.concat([Buffer.from('QFI\xfb', 'latin1'), seededBytes(1, MIB - 4)]);
  writeFileSync(join(cwd, 'a.img'), bytes);
  const child = spawn(process.execPath, [BLOCKGATE, 'vol', 'download', 'a.img', 'b.img'], { cwd });
  child.stderr.destroy();
  child.stdout.destroy();
  assert.deepEqual(await once(child, 'exit'), [0, null]);
  assert.ok(readFileSync(join(cwd, 'b.img')).equals(bytes));
});
