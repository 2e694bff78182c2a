/** Filesystems of a test's own, which it may freeze or stall. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { attempt, eventually, run } from '../../scripts/lib/run.js';
import { defer, MIB, scratchFile, scratchFolder } from './scratch.js';

export async function mounted(t, ...mountArgs) {
  const folder = scratchFolder(t);
  await run('mount', [...mountArgs, folder]);
  defer(t, () => run('umount', ['--lazy', folder]));
  return folder;
}

export async function newFilesystem(t, type) {
  const disk = await scratchFile(t, 320 * MIB);
  await run(`mkfs.${type}`, ['-q', disk]);
  return mounted(t, '-o', 'loop', disk);
}

/** Resolves to the function that thaws it. */
export async function freeze(t, folder) {
  const thaw = () => attempt('fsfreeze', ['--unfreeze', folder]);
  defer(t, thaw);
  await run('fsfreeze', ['--freeze', folder]);
  return thaw;
}

/** Shows `backing` as a file on FUSE, whose server can be stopped. */
export async function stallableFile(t, backing) {
  const folder = scratchFolder(t);
  const [path, pidFile] = [join(folder, 'disk'), join(scratchFolder(t), 'pid')];
  const nbdkit = ['nbdkit', '--single', '--exit-with-parent', 'file', backing];
  const server = spawn('nbdfuse', ['--pidfile', pidFile, path, '--command', ...nbdkit], { stdio: 'ignore' });
  const closed = once(server, 'close');
  const resume = () => server.kill('SIGCONT');
  defer(t, async () => {
    await attempt('umount', ['--lazy', folder]);
    server.kill('SIGKILL');
    await closed;
  });
  await eventually('the FUSE mount', () => existsSync(pidFile));
  const stall = () => {
    defer(t, resume);
    server.kill('SIGSTOP');
  };
  return { folder, path, stall, resume };
}
