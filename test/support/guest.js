import { join } from 'node:path';
import { ROOT, run } from '../../scripts/lib/run.js';
import { isRoot, needs } from './needs.js';

export const needsGuest = () => needs('root on x86-64, to boot a guest', isRoot && process.arch === 'x64');

/** Runs a bash script under Debian's kernel, from the project's root. Rejects at its first failing command. */
export function runInGuest(script, env = {}) {
  return run('bash', [join(ROOT, 'scripts/guest.sh'), `set -euo pipefail\n${script}`], {
    cwd: ROOT,
    env,
    timeout: 850_000,
  });
}
