import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { eventually } from '../../../scripts/lib/run.js';
import { createAuthority } from '../../../scripts/lib/tls.js';
import { createImage, privateCluster, rbd } from '../../support/ceph.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph, needsPrograms } from '../../support/needs.js';
import { defer, scratchFolder } from '../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../support/service.js';

/** Waits until /health, written as "CODE STATUS: REASONS", matches. */
async function healthBecomes(gateway, pattern) {
  let seen;
  const matches = async () => {
    const response = await gateway.fetch('/health');
    const { status, reasons } = await response.json();
    seen = `${response.status} ${status}: ${reasons.map(({ reason }) => reason).join('; ')}`;
    return pattern.test(seen);
  };
  await eventually(pattern, matches, 120_000).catch(() => assert.match(seen, pattern));
}

test('/health follows the OSD as it stops and starts, and answers while the monitor hangs', needsCeph(), async (t) => {
  const cluster = await privateCluster(t);
  await rbd(['create', '--size', '4M', 'rbd/disk'], cluster);
  const gateway = await serveConfig(t, scratchFolder(t), { exports: { a: 'rbd:rbd/disk' } }, { env: cluster.env });
  await healthBecomes(gateway, /^200 ok: $/);
  await cluster.stopOsd();
  await healthBecomes(gateway, /^503 error: .*OSD/);
  await cluster.startOsd();
  await healthBecomes(gateway, /^200 ok: $/);

  const monitorPid = Number(readFileSync(join(cluster.folder, 'mon.pid'), 'utf8'));
  defer(t, () => process.kill(monitorPid, 'SIGCONT'));
  process.kill(monitorPid, 'SIGSTOP');
  await healthBecomes(gateway, /^200 warn: rbd:rbd\/ is slow to report/);
  process.kill(monitorPid, 'SIGCONT');
  await healthBecomes(gateway, /^200 ok: $/);
});

test('/health tells of an export that stands by, and of one that was fenced', needsCeph(), async (t) => {
  const source = `rbd:${await createImage(t, '4M')}`;
  const active = await serveConfig(t, scratchFolder(t), { exports: { a: source } });
  const client = await NbdClient.open(t, active.socket);
  const standby = await serveConfig(t, scratchFolder(t), { exports: { a: source }, standby: true });
  await healthBecomes(standby, /the export "a" is standing by/);
  standby.child.kill('SIGUSR2');
  await healthBecomes(standby, /^200 (?!.*export "a")/);
  await assert.rejects(client.write(0, Buffer.from('late')));
  await healthBecomes(active, /^503 error: the export "a" has failed/);
});

test(
  '/health warns of a certificate that is about to expire, until it is renewed',
  needsPrograms('certtool'),
  async (t) => {
    const folder = folderWithDisks(t, ['a']);
    const authority = await createAuthority(join(folder, 'ca'));
    const certificates = await authority.server(undefined, ['expiration_days = 3']);
    const gateway = await serveConfig(t, folder, { exports: { a: 'a.img' }, 'tls-certificates': certificates });
    await healthBecomes(gateway, /server-cert\.pem expires at/);
    await authority.server();
    await gateway.reload();
    await healthBecomes(gateway, /^(?!.*server-cert)/);
  },
);
