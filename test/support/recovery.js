import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { openImage } from '#dist/gateway/backends/rebuilt/image-chain.js';
import { RebuiltDevice } from '#dist/gateway/backends/rebuilt/rebuilt-device.js';
import { Stores } from '#dist/gateway/backends/rebuilt/stores/stores.js';
import { copyDevice } from '#dist/src/copy/copy-device.js';
import { folderPlace } from '#dist/src/sources/rebuilt-source.js';
import { attemptBlockgate, run } from '../../scripts/lib/run.js';
import { BufferDevice } from './buffer-device.js';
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

/** All that a download to standard output says of an image with nothing amiss. */
export const ALL_PROVEN = /^blockgate: [\d.]+ \w+ proven, 0 B guessed, 0 B lost\n$/;

export const readDamageMap = (path) =>
  readFileSync(path, 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
    .sort((a, b) => a.offset - b.offset);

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

/** As FileStore keeps it. */
export const setAttribute = (path, name, bytes) =>
  run('python3', [
    '-c',
    'import os, sys; os.setxattr(*sys.argv[1:3], bytes.fromhex(sys.argv[3]))',
    path,
    `user.ceph.${name}`,
    bytes.toString('hex'),
  ]);

/** Lends `use` a function that copies an image of `folder` as a download would. The folder is opened only once. */
export function withFolder(folder, use, { salvage = false, ecProfile } = {}) {
  return Stores.during(
    (stores) =>
      use(async (text, earlierRun) => {
        const [image, snapshot] = text.split('@');
        const opened = await openImage(stores, { place: folderPlace(folder, ecProfile), image, snapshot }, {});
        const device = await RebuiltDevice.open(opened, stores, {});
        const target = new BufferDevice(Buffer.alloc(device.sizeBytes));
        await copyDevice(device, target, { targetIsZero: true });
        return { bytes: target.bytes, ...(await device.account(earlierRun)) };
      }, stores),
    salvage,
  );
}
