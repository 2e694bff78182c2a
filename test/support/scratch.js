import { createCipheriv, createHash } from 'node:crypto';
import { createReadStream, mkdtempSync, rmSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { run } from '../../scripts/lib/run.js';

import { GIB, KIB, MIB } from '../../scripts/lib/sizes.js';

export { GIB, KIB, MIB };

const cleanups = new WeakMap();

/** Like `t.after`, but the last step added runs first, and every step runs. */
export function defer(t, step) {
  if (!cleanups.has(t)) {
    cleanups.set(t, []);
    t.after(async () => {
      const failures = [];
      for (const each of cleanups.get(t).reverse()) await (async () => each())().catch((error) => failures.push(error));
      if (failures.length > 0) throw failures[0];
    });
  }
  cleanups.get(t).push(step);
}

/** A folder that lasts as long as the test. */
export function scratchFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'blockgate-'));
  defer(t, () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Random-looking bytes that depend on `seed` alone. */
export function seededBytes(seed, length) {
  const key = createHash('sha256').update(String(seed)).digest();
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

/** A sparse file in a new folder, with `pieces` of [offset, bytes] written to it. */
export async function scratchFile(t, sizeBytes, pieces = []) {
  const path = join(scratchFolder(t), 'disk.img');
  const file = await open(path, 'w');
  await file.truncate(sizeBytes);
  for (const [offset, bytes] of pieces) await file.write(bytes, 0, bytes.length, offset);
  await file.close();
  return path;
}

export async function loopDevice(t, path, options = []) {
  const device = (await run('losetup', ['--find', '--show', ...options, path])).trim();
  defer(t, () => run('losetup', ['--detach', device]));
  return device;
}

export async function digestOf(path) {
  const hash = createHash('sha1');
  for await (const chunk of createReadStream(path, { highWaterMark: 4 * MIB })) hash.update(chunk);
  return hash.digest('hex');
}
