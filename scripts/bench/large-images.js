/** Images whose tables are complete, in sparse files, to show that memory does not grow with the disk. */
import { closeSync, openSync, truncateSync, writeFileSync, writeSync } from 'node:fs';
import { run } from '../lib/run.js';
import { MIB } from '../lib/sizes.js';

const OBJECT_BYTES = 4 * MIB;

function record(tag, ...numbers) {
  const bytes = Buffer.alloc(1 + 8 * numbers.length, tag);
  for (const [place, number] of numbers.entries()) bytes.writeBigUInt64LE(BigInt(number), 1 + 8 * place);
  return bytes;
}

/** As `rbd export-diff` writes a full image, except that the data is holes. */
function writeFullDiff(path, sizeBytes) {
  const fd = openSync(path, 'w');
  let position = writeSync(fd, Buffer.concat([Buffer.from('rbd diff v1\n'), record('s', sizeBytes)]));
  for (let offset = 0; offset < sizeBytes; offset += OBJECT_BYTES)
    position += writeSync(fd, record('w', offset, OBJECT_BYTES), 0, 17, position) + OBJECT_BYTES;
  writeSync(fd, 'e', position);
  closeSync(fd);
}

export function formatLuks(path, keyFile, sizeBytes) {
  writeFileSync(keyFile, 'benchmark');
  writeFileSync(path, '');
  truncateSync(path, sizeBytes + 2 * MIB);
  // Version 1 is all that the peers read.
  const options = ['--type=luks1', '--offset=4096', '--pbkdf-force-iterations=1000', `--key-file=${keyFile}`];
  return run('cryptsetup', ['luksFormat', '--batch-mode', ...options, path]);
}

/** By prefix. Each resolves to the further flags that its source needs. */
export const LARGE_IMAGES = {
  qcow2: (path, sizeBytes) =>
    run('qemu-img', ['create', '-f', 'qcow2', '-o', 'preallocation=metadata', path, sizeBytes]).then(() => []),
  vmdk: (path, sizeBytes) => run('qemu-img', ['create', '-f', 'vmdk', path, sizeBytes]).then(() => []),
  async 'rbd-export'(path, sizeBytes) {
    writeFullDiff(path, sizeBytes);
    return [];
  },
  luks: (path, sizeBytes) => formatLuks(path, `${path}.key`, sizeBytes).then(() => [`--key-file=${path}.key`]),
};
