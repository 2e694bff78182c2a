import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { test } from 'node:test';
import { readBytes } from '#dist/gateway/io/device-io.js';
import { HeldFile } from '#dist/native/held-file.js';
import { asPoolMember } from '#dist/src/pools/drivers/folder-pool.js';
import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { usePrepared } from '#dist/src/pools/prepared-disk.js';
import { temporaryName } from '#dist/src/pools/temporary-names.js';
import { run } from '../../../scripts/lib/run.js';
import { needsRoot } from '../../support/needs.js';
import { loopDevice, MIB, scratchFile, scratchFolder } from '../../support/scratch.js';

const textOf = (prepared) => usePrepared(prepared, async (device) => String(await readBytes(device, 0, 6)));

/** A folder with the file `a`, and a file outside it. */
function setUp(t) {
  const [path, outside] = [scratchFolder(t), join(scratchFolder(t), 'outside')];
  fs.writeFileSync(join(path, 'a'), 'inside');
  fs.writeFileSync(outside, 'secret');
  const swapForLink = () => {
    fs.renameSync(join(path, 'a'), join(path, 'moved'));
    fs.symlinkSync(outside, join(path, 'a'));
  };
  return { pool: openPool({ backend: 'dir', path }), path, outside, swapForLink };
}

test('a file keeps its identity when it is renamed or changed, and a successor has another', async (t) => {
  const { pool, path } = setUp(t);
  const prepared = await pool.prepare({ volume: 'a' }, { readOnly: true });
  await pool.resize('a', MIB);
  await pool.rename('a', 'b');
  assert.equal(await pool.identify({ volume: 'a' }), undefined);
  assert.equal(await pool.identify({ volume: 'b' }), prepared.identity);
  fs.unlinkSync(join(path, 'b'));
  fs.writeFileSync(join(path, 'a'), 'second');
  assert.notEqual(await pool.identify({ volume: 'a' }), prepared.identity);
  assert.equal(await textOf(prepared), 'inside');
});

test('a file that is deleted after it was prepared is not opened for writing', async (t) => {
  const { pool, path } = setUp(t);
  const prepared = await pool.prepare({ volume: 'a' }, { readOnly: false });
  fs.unlinkSync(join(path, 'a'));
  await assert.rejects(textOf(prepared), /deleted or replaced/);
});

test('a link that is swapped in leads no client out of the folder, but may be named by its path', async (t) => {
  const { pool, path, outside, swapForLink } = setUp(t);
  const member = asPoolMember({ volume: 'a' });
  const prepared = await pool.prepare(member, { readOnly: false });
  swapForLink();
  assert.equal(await textOf(prepared), 'inside');
  assert.equal(await pool.identify(member), undefined);
  await assert.rejects(pool.prepare(member, { readOnly: true }), /ENOENT/);
  await assert.rejects(pool.info(member), /does not exist/);
  assert.equal(await textOf(await pool.prepare({ volume: 'a' }, { readOnly: true })), 'secret');

  const draft = temporaryName();
  fs.symlinkSync(outside, join(path, draft));
  await assert.rejects(pool.prepare({ volume: draft }, { readOnly: false }), /ENOENT/);
});

test('a resize changes the file that it has checked', async (t) => {
  const { pool, path, outside, swapForLink } = setUp(t);
  const { status } = HeldFile.prototype;
  const swapAfterCheck = function () {
    return status.call(this).finally(swapForLink);
  };
  t.mock.method(HeldFile.prototype, 'status', swapAfterCheck, { times: 1 });
  await pool.resize('a', 2);
  assert.equal(fs.readFileSync(outside, 'utf8'), 'secret');
  assert.equal(fs.readFileSync(join(path, 'moved'), 'utf8'), 'in');
});

test('a block device whose number passes to another disk is another volume', needsRoot(), async (t) => {
  const loop = await loopDevice(t, await scratchFile(t, MIB), ['--read-only']);
  const [pool, member] = [openPool({ backend: 'dir', path: dirname(loop) }), { volume: basename(loop) }];
  const prepared = await pool.prepare(member, { readOnly: true });
  assert.equal(await pool.identify(member), prepared.identity);
  // LOOP_CHANGE_FD, so that no other test can take the number in between.
  const change = 'import fcntl, os, sys; fcntl.ioctl(os.open(sys.argv[1], 0), 0x4C06, os.open(sys.argv[2], 0))';
  await run('/usr/bin/python3', ['-c', change, loop, await scratchFile(t, MIB)]);
  assert.notEqual(await pool.identify(member), prepared.identity);
  await assert.rejects(textOf(prepared), /deleted or replaced/);
});
