import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { attemptBlockgate, run } from '../../scripts/lib/run.js';
import { rbd } from './ceph.js';
import { scratchFolder, seededBytes } from './scratch.js';

export const objectName = (prefix, number) => `${prefix}.${number.toString(16).padStart(16, '0')}`;

/** A new folder with these files, by relative path. */
export function folderWith(t, files) {
  const folder = scratchFolder(t);
  for (const [name, bytes] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), bytes);
  }
  return folder;
}

/** Asserts that `source` reads as `expected`, and resolves to what was said on the way. */
export async function assertDownloads(source, expected, args = [], options = {}) {
  const { status, stdout, stderr } = await attemptBlockgate(['vol', 'download', source, '-', ...args], {
    ...options,
    encoding: 'buffer',
  });
  assert.equal(status, 0, stderr);
  assert.equal(stdout.length, expected.length, `the size of ${source}\n${stderr}`);
  assert.ok(stdout.equals(expected), `${source} has other bytes\n${stderr}`);
  return stderr;
}

/** Asserts that a command fails, with `pattern` in its last line and no stack trace. */
export async function assertFails(args, pattern, options) {
  const { status, stderr } = await attemptBlockgate(args, options);
  assert.equal(status, 1, stderr);
  assert.match(stderr.trimEnd().split('\n').at(-1), pattern);
  assert.doesNotMatch(stderr, /unexpected failure/);
  return stderr;
}

let changes = 0;

/** Changes an RBD image through QEMU. A step is [offset, length], for bytes that no other step writes, or a command. */
export async function changeImage(t, image, steps, options) {
  const commands = steps.map((step) => {
    if (typeof step === 'string') return step;
    const [offset, length] = step;
    return `write -s ${folderWith(t, { data: seededBytes(++changes, length) })}/data ${offset} ${length}`;
  });
  await run(
    'qemu-io',
    ['-f', 'raw', '-d', 'unmap', ...commands.flatMap((command) => ['-c', command]), `rbd:${image}`],
    options,
  );
}

export async function imageInfo(image, options) {
  const info = JSON.parse(await rbd(['info', '--format=json', image], options));
  return { id: info.id, prefix: info.block_name_prefix };
}
