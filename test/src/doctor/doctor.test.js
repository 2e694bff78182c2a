import assert from 'node:assert/strict';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { checkPrograms } from '#dist/src/doctor/check.js';
import { attemptBlockgate } from '../../../scripts/lib/run.js';
import { ceph, uniqueName } from '../../support/ceph.js';
import { needsCeph } from '../../support/needs.js';
import { defer, scratchFolder } from '../../support/scratch.js';

async function doctor(args, options) {
  const { status, stdout } = await attemptBlockgate(['doctor', '--json', ...args], options);
  const checks = JSON.parse(stdout);
  for (const check of checks) assert.ok(check.status === 'ok' || check.remedy, `${check.detail} has no remedy`);
  return { status, ...Object.fromEntries(checks.map((check) => [check.subject, check])) };
}

test('a host without Ceph is well', { skip: existsSync('/etc/ceph/ceph.conf') && 'this host has Ceph' }, async (t) => {
  const folder = scratchFolder(t);
  const found = await doctor([], { cwd: folder, env: { CEPH_CONF: '', HOME: folder } });
  assert.deepEqual([found.status, found['Ceph cluster'].status, found.TLS.status], [0, 'info', 'ok']);
});

test('what is wrong is printed with its remedy', async (t) => {
  const file = join(scratchFolder(t), 'file');
  writeFileSync(file, '');
  const env = { BLOCKGATE_STATE_DIR: join(file, 'state') };
  const { status, stdout } = await attemptBlockgate(['doctor', '--conf', `${file}.conf`], { env });
  assert.match(stdout, /^warn +state folder +cannot write to .*\n +-> Point BLOCKGATE_STATE_DIR/m);
  assert.match(stdout, /^error +Ceph cluster +cannot read the Ceph configuration .*\n +-> Point --conf/m);
  assert.equal(status, 1);
});

test('a missing program is named, with its package', () => {
  const check = checkPrograms('X', ['sh', 'no-such-tool'], { status: 'info', purpose: 'x', debianPackage: 'x-tools' });
  assert.deepEqual([check.status, check.detail], ['info', 'no no-such-tool; needed for x']);
  assert.match(check.remedy, /apt-get install x-tools/);
});

test('cluster access is tried down to the OSDs', needsCeph(), async (t) => {
  const good = await doctor([]);
  assert.deepEqual([good['Ceph cluster'].status, good['rbd:rbd/'].status], ['ok', 'ok']);

  const id = uniqueName('doctor');
  const keyring = join(scratchFolder(t), 'keyring');
  await ceph(['auth', 'get-or-create', `client.${id}`, 'mon', 'profile rbd', '-o', keyring]);
  defer(t, () => ceph(['auth', 'rm', `client.${id}`]));
  const capless = await doctor(['--id', id, '--keyring', keyring]);
  assert.deepEqual([capless.status, capless['Ceph cluster'].status, capless['rbd:rbd/'].status], [1, 'ok', 'error']);
  assert.match(capless['rbd:rbd/'].remedy, /osd 'profile rbd'/);
});
