import assert from 'node:assert/strict';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { attempt, attemptBlockgate, BLOCKGATE, blockgate } from '../../../scripts/lib/run.js';
import { needsCeph } from '../../support/needs.js';
import { MIB, scratchFile, scratchFolder, seededBytes } from '../../support/scratch.js';
import { scratchNamespace } from '../pools/rbd-scratch.js';
import { assertSameBytes, imageOf } from '../pools/volume-io.js';

const json = async (...args) => JSON.parse(await blockgate([...args, '--json']));

async function assertRefused(args, pattern) {
  const { status, stderr } = await attemptBlockgate(args);
  assert.equal(status, 1, stderr);
  assert.match(stderr, /^blockgate: [^\n]+\n$/);
  assert.match(stderr, pattern);
}

/** Runs a command on a terminal, on which `typed` is typed. */
function onTerminal(args, typed) {
  const env = { NODE: process.execPath, BLOCKGATE, VOLUME: args.at(-1) };
  const command = `"$NODE" "$BLOCKGATE" ${args.slice(0, -1).join(' ')} "$VOLUME"`;
  return attempt('script', ['--quiet', '--return', '--command', command, '/dev/null'], { env, input: typed });
}

test('a file is made, filled, mapped and resized', async (t) => {
  const folder = scratchFolder(t);
  const path = join(folder, '-odd $name');
  const piece = [MIB, seededBytes('piece', MIB)];
  await blockgate(['vol', 'create', path, '4M']);
  await blockgate(['vol', 'upload', path, await scratchFile(t, 3 * MIB, [piece])]);
  assert.deepEqual((await json('vol', 'map', path)).ranges, [{ offset: MIB, length: MIB }]);
  assert.match(
    await blockgate(['vol', 'map', path]),
    /768 KiB {2}·{64}\n +1 MiB {2}█{64}\n.*1 MiB of 4 MiB may hold data/s,
  );
  await assertRefused(['vol', 'resize', path, '1M'], /Add --shrink/);
  await assertRefused(['vol', 'resize', path, '4M', '--delta', '--shrink'], /cannot have 0 bytes/);
  await blockgate(['vol', 'resize', path, '1M', '--delta', '--shrink']);
  await assertRefused(['vol', 'upload', path, path], /both what is read and what is written/);
  assertSameBytes(readFileSync(path), imageOf(3 * MIB, [piece]));
  writeFileSync(join(folder, 'red\x1b[31m'), '');
  assert.match(await blockgate(['vol', 'list', folder]), /^-odd \$name +3 MiB +1 MiB +file.*\nred\\x1b\[31m /m);
  assert.equal((await json('pool', 'info', folder)).volumeCount, 2);
});

test('what destroys data asks first, and shows its progress', async (t) => {
  const path = await scratchFile(t, MIB, [[0, seededBytes('kept', MIB)]]);
  await assertRefused(['vol', 'delete', path], /no terminal to ask on. Add --yes/);
  const declined = await onTerminal(['vol', 'wipe', path], 'n\n');
  assert.equal(declined.status, 1);
  assert.match(declined.stdout, /This will erase all 1 MiB of .*nothing was changed/s);
  assertSameBytes(readFileSync(path), seededBytes('kept', MIB));
  assert.match((await onTerminal(['vol', 'wipe', path], 'y\n')).stdout, /wiping \[.*100%.*wiped/s);
  assert.equal(statSync(path).blocks, 0);
  await blockgate(['vol', 'delete', path, '--yes']);
  assert.equal(existsSync(path), false);
  await assertRefused(['vol', 'delete', `${dirname(path)}/`, '--yes'], /is a pool/);
});

test('the <disk> element names the export as it is served', async (t) => {
  const path = await scratchFile(t, MIB);
  assert.match(
    await blockgate(['vol', 'info', path, '--libvirt']),
    /name='disk.img'>\n +<host name='127.0.0.1' port='10809'\/>/,
  );
  assert.equal(
    await blockgate(['vol', 'info', `it's<me>=${path}`, '--socket', '/run/a&b', '--target', 'sdc', '--read-only']),
    `<disk type='network' device='disk'>
  <driver name='qemu' type='raw' cache='none' discard='unmap'/>
  <source protocol='nbd' name='it&#39;s&#60;me&#62;'>
    <host transport='unix' socket='/run/a&#38;b'/>
  </source>
  <target dev='sdc' bus='scsi'/>
  <readonly/>
</disk>
`,
  );
});

test('the snapshot commands, and an image rebuilt from its objects', needsCeph(), async (t) => {
  const { pool, source, prefix } = await scratchNamespace(t);
  const image = `${source}vm`;
  await blockgate(['vol', 'clone', await scratchFile(t, 8 * MIB, [[0, seededBytes('vm', MIB)]]), image]);
  await blockgate(['snap', 'create', `${image}@mon`]);
  assert.deepEqual(
    (await json('snap', 'list', image)).map((each) => each.source),
    [`${image}@mon`],
  );
  await assertRefused(['vol', 'delete', `${image}@mon`, '--yes'], /is a snapshot/);
  await assertRefused(['snap', 'delete', image, '--yes'], /names no snapshot/);
  await assertRefused(['snap', 'diff', `${image}@mon`, '--from', 'sun'], /vm@sun does not exist/);
  await blockgate(['vol', 'wipe', image, '--yes']);
  await blockgate(['snap', 'rollback', `${image}@mon`, '--yes']);
  await blockgate(['snap', 'delete', `${image}@mon`, '--yes']);
  assert.ok((await json('pool', 'list', '--backend', 'rbd')).some((each) => each.source === source));

  const rebuilt = `rados:${prefix}${(await pool.info({ volume: 'vm' })).details.objectPrefix}`;
  const rescued = join(scratchFolder(t), 'rescued');
  assert.equal((await json('vol', 'info', rebuilt)).sizeBytes, 8 * MIB);
  assert.equal((await json('vol', 'map', rebuilt)).ranges[0].offset, 0);
  await assertRefused(['vol', 'wipe', rebuilt, '--yes'], /can only be read/);
  await blockgate(['vol', 'clone', rebuilt, rescued, '--object-size', '4M']);
  assertSameBytes(readFileSync(rescued), imageOf(8 * MIB, [[0, seededBytes('vm', MIB)]]));
});
