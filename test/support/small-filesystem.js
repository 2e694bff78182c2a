import { mkdirSync } from 'node:fs';
import { attempt, run } from '../../scripts/lib/run.js';
import { mountPoint } from './mount.js';
import { defer, MIB, scratchFile } from './scratch.js';

/** An ext4 filesystem that lasts as long as the test. Freeze it after starting what uses it, so it is thawed first. */
export async function smallFilesystem(t) {
  const image = await scratchFile(t, 32 * MIB);
  const folder = mountPoint(t);
  mkdirSync(folder);
  await run('mkfs.ext4', ['-q', image]);
  await run('mount', ['-o', 'loop', image, folder]);
  const thaw = () => attempt('fsfreeze', ['--unfreeze', folder]);
  return {
    folder,
    thaw,
    freeze() {
      defer(t, thaw);
      return run('fsfreeze', ['--freeze', folder]);
    },
    makeReadOnly: () => run('mount', ['-o', 'remount,ro', folder]),
  };
}
