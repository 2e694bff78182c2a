import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { opendir, readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { attemptBlockgate } from '../../../../scripts/lib/run.js';
import { mountPoint, mountsUnder, needsFuse, openFile, partition, readAt, writeAt } from '../../../support/mount.js';
import { NbdClient } from '../../../support/nbd-client.js';
import { dieBeforeCommit, replace } from '../../../support/replace.js';
import { defer, MIB } from '../../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../../support/service.js';

/** Writes to a file, and must find each write at once in a mapping, whose pages the kernel keeps. */
const MAPPER = `
import mmap, os, select, sys
fd = os.open(sys.argv[1], os.O_RDWR)
view = mmap.mmap(fd, 1 << 20, mmap.MAP_PRIVATE, mmap.PROT_READ)
count = 0
print(flush=True)
while not select.select([0], [], [], 0.002)[0]:
    count += 1
    at, stamp = count % 8 * 100000, b'%8d' % count
    os.pwrite(fd, stamp, at)
    assert view[at:at + 8] == stamp
print(count)`;

test('open files, mappings and listings of a mount go on, on either worker', needsFuse(), async (t) => {
  const folder = folderWithDisks(t, ['a', 'b', 'c', 'd']);
  const members = Array.from({ length: 300 }, (_, index) => `a-member-with-a-long-name-${index}`);
  const pool = folderWithDisks(t, members, 4096);
  await partition(join(folder, 'a.img'), 'start=2048, size=2048');
  const mount = mountPoint(t);
  const kept = { a: 'a.img', b: 'b.img' };
  const exports = { ...kept, removed: 'c.img', overlay: { source: 'd.img', snapshot: true } };
  const config = { mount, workers: 2, exports, pools: { pool: `${pool}/` } };
  const first = await serveConfig(t, folder, config);
  const args = ['--config', join(folder, 'blockgate.yaml')];
  const open = (path, flags) => openFile(t, join(mount, path), flags);
  const paths = ['a/disk', 'a/partitions/1', 'b/disk', `pool/${members[0]}.img/disk`, 'removed/disk', 'overlay/disk'];
  const [disk, part, linked, member, removed, overlay] = await Promise.all(paths.map((path) => open(path)));
  const info = await open('a/info.json', 'r');
  const [infoText, before] = [await readFile(join(mount, 'a/info.json'), 'utf8'), await disk.stat()];
  const listing = await opendir(join(mount, 'pool'), { bufferSize: 1 });
  const listed = [(await listing.read()).name];
  await writeAt(overlay, 0, Buffer.from('scratch'));
  // The partition is gone from the table, and its open file keeps its place.
  await writeAt(disk, 0, Buffer.alloc(512));
  const mapper = spawn('/usr/bin/python3', ['-c', MAPPER, join(mount, 'b/disk')], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  defer(t, () => mapper.kill());
  await once(mapper.stdout, 'readable');

  await dieBeforeCommit(t, first, args);
  const second = await replace(t, first, args);
  t.diagnostic(`pause: ${second.pauseMs} ms`);
  assert.equal(`${await readAt(overlay, 0, 7)}`, 'scratch');
  const changed = { ...config, exports: { ...kept, overlay: 'd.img' } };
  const third = await serveConfig(t, folder, changed, { args: ['--replace'] });
  assert.equal(await second.exited, 0);

  mapper.stdin.end();
  assert.ok(Number(await text(mapper.stdout)) > 0, 'the mapping never showed old bytes');
  await writeAt(part, 5, Buffer.from('in place'));
  assert.equal(`${await readAt(disk, MIB + 5, 8)}`, 'in place');
  await (await NbdClient.open(t, third.socket, { name: 'b' })).write(2 * MIB, Buffer.from('linked'));
  assert.equal(`${await readAt(linked, 2 * MIB, 6)}`, 'linked');
  await writeAt(member, 0, Buffer.from('member'));
  await member.sync();
  assert.equal(readFileSync(join(pool, `${members[0]}.img`), 'latin1').slice(0, 6), 'member');
  assert.equal(`${await readAt(info, 0, 4096)}`, infoText);
  const after = await stat(join(mount, 'a/disk'));
  assert.deepEqual([after.ino, after.mtimeMs], [before.ino, before.mtimeMs]);
  writeFileSync(join(pool, 'newer.img'), 'x');
  for await (const { name } of listing) listed.push(name);
  assert.deepEqual(listed.sort(), members.map((name) => `${name}.img`).sort());
  assert.deepEqual((await readdir(mount)).sort(), ['a', 'b', 'overlay', 'pool']);
  for (const file of [removed, overlay]) await assert.rejects(writeAt(file, 0, Buffer.from('x')), { code: 'EIO' });

  const { stderr } = await attemptBlockgate(['serve', '--replace', ...args, '--allow-other']);
  assert.match(stderr, /cannot change while it is mounted/);
  await third.stop();
  assert.deepEqual([mountsUnder(mount), existsSync(mount)], [[], false]);
});

test('a mount that the new configuration has elsewhere moves', needsFuse(), async (t) => {
  const folder = folderWithDisks(t, ['a']);
  const [from, to] = [mountPoint(t), mountPoint(t)];
  const old = await serveConfig(t, folder, { mount: from, exports: { a: 'a.img' } });
  const file = await openFile(t, join(from, 'a/disk'));
  await writeAt(file, 0, Buffer.from('moved'));
  await replace(t, old, ['--config', join(folder, 'blockgate.yaml'), '--mount', to]);
  await assert.rejects(readAt(file, 0, 5));
  assert.deepEqual(mountsUnder(from), []);
  assert.equal(`${await readAt(await openFile(t, join(to, 'a/disk')), 0, 5)}`, 'moved');
});
