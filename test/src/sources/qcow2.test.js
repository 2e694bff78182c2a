import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { blockgate, run } from '../../../scripts/lib/run.js';
import { createImage, exportImage, rbd, removeLater, uniqueName } from '../../support/ceph.js';
import { serve, startBlockgate } from '../../support/gateway.js';
import { needsQemuTools, qemuImg, qemuIo, rawByQemu } from '../../support/images.js';
import { mount, mountPoint, needsFuse } from '../../support/mount.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph } from '../../support/needs.js';
import { assertDownloads, assertFails, folderWith } from '../../support/recovery.js';
import { KIB, MIB, scratchFolder, seededBytes } from '../../support/scratch.js';

/** A child of a raw file, with a snapshot from before its last write. */
async function chain(t) {
  const cwd = scratchFolder(t);
  const top = join(cwd, 'top');
  writeFileSync(join(cwd, 'base'), seededBytes(1, MIB));
  await qemuImg('create', '-f', 'qcow2', '-b', 'base', '-F', 'raw', top, '8M');
  await qemuIo(top, 'write -c -P 1 0 64k', 'write -P 2 4M 1M');
  const old = await rawByQemu(top);
  await qemuImg('snapshot', '-c', 'old', top);
  await qemuIo(top, 'write -P 3 4M 4k');
  return { cwd, top, old, now: await rawByQemu(top) };
}

describe('qcow2:', { ...needsQemuTools(), concurrency: 2 }, () => {
  test('is described, mapped, downloaded and uploaded', async (t) => {
    const { cwd, top, old, now } = await chain(t);
    const json = async (...args) => JSON.parse(await blockgate([...args, 'qcow2:top', '--json'], { cwd }));
    const { sizeBytes, parent, clusterBytes } = await json('vol', 'info');
    assert.deepEqual([sizeBytes, parent, clusterBytes], [8 * MIB, 'base', 64 * KIB]);
    assert.deepEqual(
      (await json('vol', 'map')).ranges,
      [0, 4 * MIB].map((offset) => ({ offset, length: MIB })),
    );
    assert.equal(await assertDownloads('qcow2:top', now, [], { cwd }), '');
    writeFileSync(join(cwd, 'target'), Buffer.alloc(8 * MIB, 9));
    await blockgate(['vol', 'upload', 'target', 'qcow2:top', '--yes'], { cwd });
    assert.ok(readFileSync(join(cwd, 'target')).equals(now));

    await qemuImg('snapshot', '-c', 'old', top);
    await assertFails(['vol', 'info', `qcow2:${top}#old`], /2 snapshots called old/);
    const [first, second] = await json('snap', 'list');
    await assertDownloads(first.source, old);
    await assertDownloads(second.source, now);
  });

  test('is unpacked on a host without libdeflate', async (t) => {
    const { cwd, now } = await chain(t);
    const env = { LD_LIBRARY_PATH: folderWith(t, { 'libdeflate.so.0': 'no library' }) };
    await assertDownloads('qcow2:top', now, [], { cwd, env });
  });

  test('is never overwritten by its own copy, and takes no writes', async (t) => {
    const { cwd, top, now } = await chain(t);
    await qemuImg('create', '-f', 'qcow2', '-b', 'base', '-F', 'raw', join(cwd, 'small'));
    for (const [command, pattern] of [
      ['vol download qcow2:top top --force', /is the source itself/],
      ['vol download qcow2:top base --force', /in use/],
      ['vol upload base qcow2:small --yes', /in use/],
      ['vol upload qcow2:top base --yes', /can only be read/],
    ])
      await assertFails(command.split(' '), pattern, { cwd });
    assert.ok((await rawByQemu(top)).equals(now));
  });

  test('is served, with --snapshot also for writing, but not beside a writer', async (t) => {
    const { top, now } = await chain(t);
    const gateway = await serve(t, [`vm=qcow2:${top}`, '--snapshot']);
    await qemuImg('compare', '-f', 'qcow2', '-F', 'raw', top, gateway.uri('vm'));
    const client = await NbdClient.open(t, gateway.socket, { name: 'vm' });
    await client.write(4 * MIB, Buffer.from('new'));
    assert.equal((await client.read(4 * MIB, 4)).toString(), 'new\x03');
    await gateway.stop();
    assert.ok((await rawByQemu(top)).equals(now));

    await serve(t, [top]);
    await assertFails(['vol', 'info', `qcow2:${top}`], /it is open for writing/);
  });

  test("takes its paths in a configuration from that file's folder", async (t) => {
    const { cwd, top } = await chain(t);
    mkdirSync(join(cwd, 'vm'));
    await qemuImg('create', '-f', 'qcow2', '-b', '../top', '-F', 'qcow2', join(cwd, 'vm/disk'));
    writeFileSync(join(cwd, 'c.yaml'), 'exports:\n  vm:\n    source: qcow2:vm/disk\n    allow-parent: [top, base]\n');
    const gateway = await serve(t, ['--config', join(cwd, 'c.yaml')]);
    assert.match(await qemuImg('compare', '-f', 'qcow2', '-F', 'raw', top, gateway.uri('vm')), /identical/);
  });

  test('is cloned into RBD, and read out of an RBD image', needsCeph(), async (t) => {
    const { cwd, top, now } = await chain(t);
    const copy = `rbd/${uniqueName('copy')}`;
    removeLater(t, copy);
    await blockgate(['vol', 'clone', `qcow2:${top}`, `rbd:${copy}`]);
    assert.ok((await exportImage(copy)).equals(now));

    const holder = await createImage(t, '16M');
    await qemuImg('convert', '-c', '-O', 'qcow2', top, join(cwd, 'flat'));
    await blockgate(['vol', 'upload', `rbd:${holder}`, join(cwd, 'flat'), '--yes']);
    await rbd(['snap', 'create', `${holder}@kept`]);
    await assertDownloads(`qcow2:rbd:${holder}@kept`, now);
  });

  test('is mounted with its snapshots', needsFuse(), async (t) => {
    const { top, old, now } = await chain(t);
    const { directory } = await mount(t, [`vm=qcow2:${top}`]);
    assert.deepEqual(readdirSync(join(directory, 'vm/snapshots')), ['old']);
    assert.ok(readFileSync(join(directory, 'vm/disk')).equals(now));
    assert.ok(readFileSync(join(directory, 'vm/snapshots/old/disk')).equals(old));
  });

  test('gives back a file from a snapshot', needsFuse(), async (t) => {
    const folder = scratchFolder(t);
    const [files, raw, image] = ['files', 'raw', 'image'].map((name) => join(folder, name));
    mkdirSync(files);
    writeFileSync(join(files, 'letter'), 'found');
    await run('mkfs.ext4', ['-q', '-d', files, raw, '8M']);
    await qemuImg('convert', '-c', '-f', 'raw', '-O', 'qcow2', raw, image);
    await qemuImg('snapshot', '-c', 'monday', image);
    await qemuIo(image, 'write -z 0 8M');
    const directory = mountPoint(t);
    await startBlockgate(t, ['browse', `qcow2:${image}#monday`, directory]);
    assert.equal(readFileSync(join(directory, 'disk/letter'), 'utf8'), 'found');
  });
});
