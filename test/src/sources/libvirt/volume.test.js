import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { formatSource } from '#dist/src/sources/source.js';
import { diskOf } from '#dist/src/sources/source-context.js';
import { contentsOf, needsQemuTools, qemuImg } from '../../../support/images.js';
import { MIB, scratchFile, scratchFolder, seededBytes } from '../../../support/scratch.js';

function definitionOf(t, path, inTarget, type = 'file') {
  const file = join(scratchFolder(t), 'volume.xml');
  writeFileSync(
    file,
    `<volume type='${type}'><name>vm</name><target><path>${path}</path>${inTarget}</target></volume>`,
  );
  return `libvirt:${file}`;
}

test('a libvirt volume is read in its stated format, whatever its bytes look like', needsQemuTools(), async (t) => {
  const raw = await scratchFile(t, MIB, [[0, seededBytes(1, MIB)]]);
  for (const format of ['qcow2', 'vmdk']) {
    const image = `${raw}.${format}`;
    await qemuImg('convert', '-f', 'raw', '-O', format, raw, image);
    assert.deepEqual(await contentsOf(definitionOf(t, image, `<format type='${format}'/>`)), readFileSync(raw));
    for (const stated of ["<format type='raw'/>", ''])
      assert.deepEqual(await contentsOf(definitionOf(t, image, stated)), readFileSync(image));
  }
});

test('a libvirt volume may be encrypted or in Ceph, and any other format is refused by name', async (t) => {
  const sourceOf = async (...args) => formatSource(await diskOf(definitionOf(t, ...args), {}));
  const luks = "<encryption format='luks'/>";
  assert.equal(await sourceOf('/srv/vm', `<format type='raw'/>${luks}`), 'luks:file:/srv/vm');
  assert.equal(await sourceOf('rbd/vm', "<format type='raw'/>", 'network'), 'rbd:rbd/vm');
  await assert.rejects(sourceOf('/srv/vm', `<format type='qcow2'/>${luks}`), /encryption .* format qcow2/);
  await assert.rejects(sourceOf('/srv/vm', "<format type='vdi'/>"), /the format "vdi".*qemu-nbd/);
  await assert.rejects(sourceOf('vm', ''), /lacks an absolute <path>/);
});
