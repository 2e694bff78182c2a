import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { attemptBlockgate, run } from '../../../scripts/lib/run.js';
import { createImage } from '../../support/ceph.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph } from '../../support/needs.js';
import { defer, MIB, scratchFile, scratchFolder } from '../../support/scratch.js';

async function assertRefused(args, pattern, env) {
  const listen = args.includes('--listen') || args.includes('--socket') ? [] : ['--listen', '127.0.0.1:0'];
  const { status, stderr } = await attemptBlockgate(['serve', ...args, ...listen], { env, timeout: 60_000 });
  assert.equal(status, 1, stderr);
  assert.match(stderr, pattern);
  assert.equal(stderr.trimEnd().split('\n').length, 1, stderr);
}

async function silentPort(t) {
  const server = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
  await once(server, 'listening');
  defer(t, () => server.close());
  return server.address().port;
}

test('bad arguments get one line with the cause and the remedy', async (t) => {
  const path = await scratchFile(t, MIB + 1);
  await assertRefused([`${path}.missing`], /cannot open .*missing: no such file.*Check the path/);
  await assertRefused([scratchFolder(t)], /neither a file nor a block device.*end it with a slash/);
  await assertRefused([path, '--direct'], /not a whole number of the blocks.*leave out --direct/);
  await assertRefused([path, '--cache-size', 'lots'], /"lots" is not a size.*1\.5GiB/);
  await assertRefused([path, path], /two exports are named "disk.img".*NAME=SOURCE/);
  await assertRefused(['rbd:nopool'], /is not a source.*rbd:POOL/);
  await assertRefused(
    [path, '--listen', `127.0.0.1:${await silentPort(t)}`],
    /address already in use.*another address/,
  );
});

test('a socket path is taken over from a dead gateway, but not from a live one or from a file', async (t) => {
  const [path, other] = [await scratchFile(t, MIB), await scratchFile(t, MIB)];
  const gateway = await serve(t, [path]);
  await assertRefused([other, '--socket', gateway.socket], /address already in use/);
  await gateway.kill('SIGKILL');
  await NbdClient.open(t, (await serve(t, [path], { socket: gateway.socket })).socket);
  await assertRefused([other, '--socket', path], /it exists, and is no socket/);
  assert.equal(readFileSync(path).length, MIB);
});

describe('Ceph', needsCeph(), () => {
  test('an unknown pool, image or snapshot', async (t) => {
    await assertRefused(['rbd:nopool/x'], /Ceph pool nopool.*ceph osd pool ls/);
    await assertRefused(['rbd:rbd/missing'], /cannot open rbd:rbd\/missing.*vol list rbd:rbd\//);
    await assertRefused([`rbd:${await createImage(t, '1M')}@missing`], /@missing.*snap list/);
  });

  test('a wrong key, a missing key, and a missing configuration', async (t) => {
    const keyring = join(scratchFolder(t), 'keyring');
    await run('ceph-authtool', ['--create-keyring', keyring, '--gen-key', '--name=client.admin']);
    await assertRefused(['rbd:rbd/x', '--keyring', keyring], /refused the key of client.admin.*--keyring/);
    await assertRefused(['rbd:rbd/x', '--id', 'nobody'], /client.nobody.*--keyring/);
    await assertRefused(['rbd:rbd/x', '--conf', `${keyring}.conf`], /Ceph configuration.*--conf or CEPH_CONF/);
  });

  test('an unreachable cluster', async (t) => {
    const env = { CEPH_ARGS: `--mon-host=v2:127.0.0.1:${await silentPort(t)}` };
    await assertRefused(['rbd:rbd/x'], /cannot reach the Ceph monitors at .*127.0.0.1.*mon_host/, env);
  });

  test('a missing library', async (t) => {
    const folder = scratchFolder(t);
    writeFileSync(join(folder, 'librbd.so.1'), 'not a library');
    await assertRefused(['rbd:rbd/x'], /cannot load librbd.so.1.*apt-get install librbd1/, { LD_LIBRARY_PATH: folder });
  });
});
