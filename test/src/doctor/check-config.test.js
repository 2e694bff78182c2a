import assert from 'node:assert/strict';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { attemptBlockgate } from '../../../scripts/lib/run.js';
import { createAuthority } from '../../../scripts/lib/tls.js';
import { createImage } from '../../support/ceph.js';
import { needsCeph, needsPrograms } from '../../support/needs.js';
import { folderWithDisks } from '../../support/service.js';

async function assertCheck(cwd, args, status, pattern) {
  const result = await attemptBlockgate(['serve', '--check', ...args], { cwd });
  assert.match(result.stdout + result.stderr, pattern);
  assert.equal(result.status, status);
}

test('--check validates without listening, and exits 1 with the cause', async (t) => {
  const folder = folderWithDisks(t, ['a']);
  writeFileSync(join(folder, 'c.yaml'), 'socket: s\nexports:\n  a: a.img\n');
  await assertCheck(folder, ['--config', 'c.yaml'], 0, /is valid\. It serves "a" on .*\/s\./);
  assert.ok(!existsSync(join(folder, 's')));
  await assertCheck(folder, ['--config', 'none.yaml'], 1, /cannot read the configuration none\.yaml/);
  await assertCheck(folder, ['b.img'], 1, /the export "b\.img": cannot find .*b\.img/);
  await assertCheck(folder, ['x=a.img', 'x=a.img'], 1, /two exports are named "x"/);
  await assertCheck(folder, ['a.img', '--allow', 'id=alice'], 1, /no client can prove one/);
  await assertCheck(folder, ['a.img', '--listen', '0.0.0.0:10809'], 1, /would let anybody on the network/);
  await assertCheck(folder, ['a.img', '--http', '0.0.0.0:9809'], 1, /--http-allow/);
});

test('--check loads the credentials', needsPrograms('certtool'), async (t) => {
  const folder = folderWithDisks(t, ['a']);
  const server = await (await createAuthority(join(folder, 'ca'))).server();
  const args = ['a.img', '--tls-certificates', server, '--tls-verify-peer'];
  await assertCheck(folder, ['a.img', '--tls-certificates', folder], 1, /cannot read .*server-cert\.pem: no such file/);
  writeFileSync(join(server, 'ca-crl.pem'), '');
  await assertCheck(folder, args, 1, /found no revocation list/);
  writeFileSync(join(server, 'server-key.pem'), 'nonsense');
  await assertCheck(folder, args, 1, /cannot load .*server-key\.pem/);
});

test('--check looks for RBD images', needsCeph(), async (t) => {
  const image = await createImage(t, '4M');
  await assertCheck('/', [`rbd:${image}`], 0, /is valid/);
  await assertCheck('/', [`rbd:${image}@none`], 1, /@none does not exist/);
});
