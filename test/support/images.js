/** Disk images made by QEMU's own tools, and what Blockgate reads from them. */
import assert from 'node:assert/strict';
import { readFileSync, rmSync } from 'node:fs';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { withDevice } from '#dist/src/sources/prepare-disk.js';
import { diskOf } from '#dist/src/sources/source-context.js';
import { run } from '../../scripts/lib/run.js';
import { needsPrograms } from './needs.js';
import { KIB } from './scratch.js';

export const needsQemuTools = () => needsPrograms('qemu-img', 'qemu-io');

export const qemuImg = (...args) => run('qemu-img', args.map(String));

const formatOf = (path) => (path.endsWith('.vmdk') ? 'vmdk' : 'qcow2');

export const qemuIo = (path, ...commands) =>
  run('qemu-io', [
    '-f',
    formatOf(path),
    '-t',
    'unsafe',
    '-d',
    'unmap',
    ...commands.flatMap((each) => ['-c', each]),
    path,
  ]);

/** Commands for qemu-io. Only a cluster that was never written takes compressed data, so those writes come first. */
export function randomChanges(random, sizeBytes, packedClusterBytes) {
  const clusterCount = Math.floor(sizeBytes / packedClusterBytes);
  const clusters = new Set(packedClusterBytes ? Array.from({ length: 2 }, () => random.below(clusterCount)) : []);
  const pattern = () => `-P ${1 + random.below(255)}`;
  const changes = Array.from({ length: 12 }, () => {
    const unit = random.pick([512, 512, 4 * KIB, 64 * KIB]);
    const offset = random.below(Math.floor(sizeBytes / unit)) * unit;
    const length = Math.min(sizeBytes - offset, unit * (1 + random.below(8)));
    const verb = random.pick([`write ${pattern()}`, `write ${pattern()}`, 'write -z', 'write -z -u', 'discard']);
    return `${verb} ${offset} ${length}`;
  });
  const packed = [...clusters].map(
    (each) => `write -c ${pattern()} ${each * packedClusterBytes} ${packedClusterBytes}`,
  );
  return [...packed, ...changes];
}

export async function rawByQemu(path) {
  await qemuImg('convert', '-f', formatOf(path), '-O', 'raw', path, `${path}.raw`);
  const bytes = readFileSync(`${path}.raw`);
  rmSync(`${path}.raw`);
  return bytes;
}

export const withDisk = async (text, use, flags = {}) => withDevice(await diskOf(text, flags), { readOnly: true }, use);

export const contentsOf = (text, flags) => withDisk(text, (device) => readBytes(device, 0, device.sizeBytes), flags);

/** Reads the disk in odd pieces and whole, and checks that its map hides nothing. Resolves to that map. */
export function assertDiskIs(text, expected, random) {
  const readPiece = async (device) => {
    const offset = random.below(expected.length);
    const length = 1 + random.below(Math.min(expected.length - offset, 2 ** random.below(19)));
    const bytes = await readBytes(device, offset, length);
    assert.ok(bytes.equals(expected.subarray(offset, offset + length)), `${length} bytes at ${offset} of ${text}`);
  };
  return withDisk(text, async (device) => {
    assert.equal(device.sizeBytes, expected.length);
    await Promise.all(Array.from({ length: 50 }, () => readPiece(device)));
    assert.ok((await readBytes(device, 0, expected.length)).equals(expected), text);
    const maps = await Promise.all([1, 3, undefined].map((limit) => device.dataRanges(0, expected.length, limit)));
    for (const ranges of maps) {
      const shown = Buffer.alloc(expected.length);
      for (const { offset, length } of ranges) expected.copy(shown, offset, offset, offset + length);
      assert.ok(shown.equals(expected), `the map of ${text} hides data`);
    }
    return maps.at(-1);
  });
}
