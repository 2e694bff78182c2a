/** Runs every command of the recovery guide as it is written there, but for the ids of its images and where its OSDs are. */
import assert from 'node:assert/strict';
import { chmodSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { BLOCKGATE, ROOT, run } from '../../../scripts/lib/run.js';
import { exportImage, privateCluster, rbd } from '../../support/ceph.js';
import { needsFuse } from '../../support/mount.js';
import { needsCeph, needsRoot } from '../../support/needs.js';
import { changeImage, folderWith, imageInfo } from '../../support/recovery.js';
import { loopDevice, MIB, scratchFile, seededBytes } from '../../support/scratch.js';

const REPORT = seededBytes('report', 100_000);

function commandBlocksOf(page) {
  const blocks = readFileSync(join(ROOT, 'docs', page), 'utf8').matchAll(/^```(sh|console)\n(.*?)^```/gms);
  return Array.from(blocks, ([, kind, text]) => (kind === 'sh' ? text : text.match(/(?<=^\$ ).*/gm).join('\n')));
}

/** A reader waits for "ready" before typing on, and ends what is left in the background. */
function asTyped(block) {
  const waiting = block.replace(
    /&( +#.*)?$/gm,
    '2>log &\nuntil grep -qs ready log; do kill -0 $!; sleep 0.1; done; rm log',
  );
  return `trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n${waiting}`;
}

async function makeDisks(t) {
  const [web, vm1] = [await scratchFile(t, 8 * MIB), await scratchFile(t, 16 * MIB)];
  await run('mkfs.ext4', ['-q', '-d', folderWith(t, { 'report.pdf': REPORT }), web]);
  const loop = await loopDevice(t, vm1);
  const lvm = (...args) =>
    run('lvm', [...args, '--devices', loop, '--driverloaded=n', '--config', 'backup {backup=0 archive=0}']);
  await lvm('vgcreate', 'vg0', loop);
  await lvm('lvcreate', '--activate=n', '--zero=n', '--size=8M', '--name=root', 'vg0');
  await run('mkfs.ext4', ['-qF', '-E', `offset=${MIB}`, '-d', folderWith(t, { 'etc/hostname': 'vm1\n' }), loop, '8M']);
  return { web, vm1, a: web, lost: web };
}

test('the recovery guide', { ...needsCeph(), ...needsRoot(), ...needsFuse() }, async (t) => {
  const cluster = await privateCluster(t);
  const cwd = folderWith(t, {
    'bin/blockgate': `#!/bin/sh\nexec '${process.execPath}' '${BLOCKGATE}' "$@"\n`,
    'live/.keep': '',
  });
  chmodSync(join(cwd, 'bin/blockgate'), 0o755);
  const options = { cwd, env: { ...cluster.env, PATH: `${cwd}/bin:${process.env.PATH}` } };
  for (const [name, path] of Object.entries(await makeDisks(t)))
    await rbd(['import', '--no-progress', path, name], options);
  for (const name of ['web@monday', 'vm1@monday', 'a@s1']) await rbd(['snap', 'create', name], options);
  for (const name of ['web', 'vm1', 'a']) await changeImage(t, `rbd/${name}`, [[0, 2 * MIB]], options);
  await rbd(['snap', 'create', 'a@s2'], options);
  const exportOf = (image) => exportImage(image, options);
  const monday = await exportOf('vm1@monday');
  const expected = {
    'live/report.pdf': REPORT,
    'vm1.img': monday,
    'web.img': await exportOf('lost'),
    's.img': await exportOf('vm1'),
    'a.img': await exportOf('a@s2'),
    'dead.img': monday,
    'saved.img': monday,
  };
  const [vm1, lost] = [await imageInfo('vm1', options), await imageInfo('lost', options)];
  await run('rados', ['-p', 'rbd', 'rm', `rbd_header.${lost.id}`], options);
  mkdirSync(join(cwd, 'host'));
  symlinkSync(join(cluster.folder, 'osd'), join(cwd, 'host/ceph-0'));

  const follow = async (page) => {
    let output = '';
    for (const block of commandBlocksOf(page)) {
      const script = block
        .replaceAll('10b87e4f3f04', vm1.id)
        .replaceAll('10b41f2d3bfe', lost.id)
        .replaceAll('/var/lib/ceph/osd', `${cwd}/host`);
      output += await run('bash', ['-ec', asTyped(script)], options);
    }
    return output;
  };
  const live = await follow('recovery.md');
  assert.equal(live.match(/^vm1$/gm).length, 2, 'the name of the host, by `browse` and by `mount`');
  assert.match(live, /orphaned +lost .*object: +\S+0002\noffset in it: +2098176\n/s);
  await cluster.stopOsd();
  const dead = await follow('dead-cluster.md');
  // The second is from the exports of a lone OSD, which nothing can check.
  assert.match(dead, /^16 MiB proven, 0 B guessed, 0 B lost$.*^0 B proven, 16 MiB guessed, 0 B lost$/ms);
  assert.equal(dead.match(/intact +vm1/g).length, 2);
  for (const [name, bytes] of Object.entries(expected)) assert.ok(readFileSync(join(cwd, name)).equals(bytes), name);
});
