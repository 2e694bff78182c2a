import { existsSync, readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { attempt, run } from '../../scripts/lib/run.js';
import { startBlockgate } from './gateway.js';
import { isRoot, needs } from './needs.js';
import { defer, scratchFolder } from './scratch.js';

export const ENGINES = ['native', 'fuse-native'];

export const needsFuse = () => needs('root and /dev/fuse', isRoot && existsSync('/dev/fuse'));

/** The lines of the mount table for `folder` and all below it. */
export function mountsUnder(folder) {
  const lines = readFileSync('/proc/self/mounts', 'utf8').split('\n');
  return lines.filter((line) => line.includes(` ${folder.replaceAll(' ', '\\040')}`));
}

/** A path to mount on. Whatever a failed test leaves mounted there is removed before the folder is. */
export function mountPoint(t, name = 'mnt') {
  const directory = join(scratchFolder(t), name);
  defer(t, async () => {
    for (const line of mountsUnder(directory).reverse()) {
      await attempt('umount', ['--lazy', line.split(' ')[1].replaceAll('\\040', ' ')]);
    }
  });
  return directory;
}

/** Runs `blockgate mount`. `path(...names)` is a path in the tree. */
export async function mount(t, args, { directory = mountPoint(t), ...options } = {}) {
  const running = await startBlockgate(t, ['mount', ...args, directory], options);
  return Object.assign(running, { directory, path: (...names) => join(directory, ...names) });
}

/** A file handle that is closed when the test ends. */
export async function openFile(t, path, flags = 'r+') {
  const file = await open(path, flags);
  // Closing fails once the mount is gone.
  defer(t, () => file.close().catch(() => {}));
  return file;
}

export async function readAt(file, offset, length) {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, offset);
  return buffer.subarray(0, bytesRead);
}

export const writeAt = (file, offset, bytes) => file.write(bytes, 0, bytes.length, offset);

/** Writes a table in the script language of sfdisk. */
export const partition = (path, script) => run('sfdisk', ['--quiet', '--wipe=never', path], { input: script });
