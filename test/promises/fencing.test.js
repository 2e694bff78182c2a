import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { attemptBlockgate, eventually } from '../../scripts/lib/run.js';
import { ceph, createImage, exportImage, rbd, uniqueName } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { killUnderLoad } from '../support/kills.js';
import { NbdClient } from '../support/nbd-client.js';
import { Wire } from '../support/nbd-wire.js';
import { needsCeph } from '../support/needs.js';
import { page, textAt } from '../support/pages.js';
import { anotherHost, lockOwner } from '../support/rbd-fixtures.js';
import { scratchFolder } from '../support/scratch.js';

const CLOSED = /the connection closed/;

async function refusal(image, args = [], options = {}) {
  const { status, stderr } = await attemptBlockgate(
    ['serve', `rbd:${image}`, '--listen=127.0.0.1:0', ...args],
    options,
  );
  assert.equal(status, 1, stderr);
  return stderr;
}

describe('locks and fencing', { ...needsCeph(), concurrency: 2 }, () => {
  // First, because it spends half a minute waiting for Ceph.
  test('a standby on another host takes over once Ceph gives up on a gateway that hangs', async (t) => {
    const image = await createImage(t, '8M');
    const first = await serve(t, [`rbd:${image}`]);
    const client = await NbdClient.open(t, first.socket);
    await client.write(0, page('first'));
    const standby = await serve(t, [`rbd:${image}`, '--standby'], anotherHost(t));
    await assert.rejects(NbdClient.open(t, standby.socket), /is locked by/);
    first.child.kill('SIGSTOP');
    await eventually('the takeover', () => /took over/.test(standby.log), 120_000);
    const successor = await NbdClient.open(t, standby.socket);
    assert.equal(await textAt(successor, 0), 'first');
    await successor.write(0, page('second'));
    const staleRead = client.read(0, 4096);
    first.child.kill('SIGCONT');
    await assert.rejects(staleRead, CLOSED);
  });

  for (const mode of ['off', 'writethrough', 'writeback']) {
    test(`${mode}: SIGKILL under load loses no answered write`, async (t) => {
      assert.equal((await killUnderLoad(t, mode, 3)).recoveryMs.length, 3);
    });
  }

  test('a second gateway is refused and told who holds the lock, even if that one is suspended', async (t) => {
    const image = await createImage(t, '8M');
    const first = await serve(t, [`rbd:${image}`]);
    const { locker, address } = await lockOwner(image);
    first.child.kill('SIGSTOP');
    assert.ok((await refusal(image)).includes(`is locked by ${locker} at ${address}, a Blockgate on this host`));
    first.child.kill('SIGCONT');
    await (await NbdClient.open(t, first.socket)).write(0, page('still mine'));
    await assert.rejects(rbd(['bench', '--io-type=write', '--io-total=4K', image]));
    await first.stop();
    assert.equal(await lockOwner(image), undefined);
  });

  test("a dead gateway's lock is broken by its successor, and by a stranger only on request", async (t) => {
    const image = await createImage(t, '8M');
    await (await serve(t, [`rbd:${image}`])).kill('SIGKILL');
    const successor = await serve(t, [`rbd:${image}`]);
    assert.match(successor.log, /fenced .* a gateway on this host that has died/);
    await successor.kill('SIGKILL');
    const owner = await lockOwner(image);
    assert.match(await refusal(image, [], anotherHost(t)), /is locked by .*--takeover/);
    assert.deepEqual(await lockOwner(image), owner);
    await serve(t, [`rbd:${image}`, '--takeover'], anotherHost(t));
  });

  test('a key that may not fence is told which capability it lacks', async (t) => {
    const image = await createImage(t, '8M');
    const [user, keyring] = [uniqueName('weak'), join(scratchFolder(t), 'keyring')];
    writeFileSync(
      keyring,
      await ceph(['auth', 'get-or-create', `client.${user}`, 'mon', 'allow r', 'osd', 'allow rwx pool=rbd']),
    );
    const login = ['--id', user, '--keyring', keyring];
    await (await serve(t, [`rbd:${image}`, ...login])).kill('SIGKILL');
    assert.match(await refusal(image, login), /cannot fence .* needs the monitor capability 'profile rbd'/);
    await serve(t, [`rbd:${image}`]);
  });

  test('a standby on the same host takes over when the first gateway dies', async (t) => {
    const image = await createImage(t, '8M');
    const first = await serve(t, [`rbd:${image}`]);
    const standby = await serve(t, [`rbd:${image}`, '--standby']);
    await (await NbdClient.open(t, first.socket)).write(0, page('first'));
    await first.kill('SIGKILL');
    await standby.waitForLog(/took over/);
    assert.equal(await textAt(await NbdClient.open(t, standby.socket), 0), 'first');
  });

  test('after a takeover on request, the old gateway serves nothing, replays nothing, and keeps its other images', async (t) => {
    const [image, otherImage] = [await createImage(t, '8M'), await createImage(t, '8M')];
    const old = await serve(t, [`a=rbd:${image}`, `b=rbd:${otherImage}`, '--cache-mode=writeback', '--workers=1']);
    const standby = await serve(t, [`rbd:${image}`, '--standby'], anotherHost(t));
    const [client, otherClient] = [
      await NbdClient.open(t, old.socket, { name: 'a' }),
      await NbdClient.open(t, old.socket, { name: 'b' }),
    ];
    await client.write(0, page('flushed'));
    await client.flush();
    await client.write(4096, page('dirty'));
    old.child.kill('SIGSTOP');
    standby.child.kill('SIGUSR2');
    await standby.waitForLog(/took over/);
    const successor = await NbdClient.open(t, standby.socket);
    assert.equal(await textAt(successor, 0), 'flushed');
    await successor.write(0, Buffer.concat([page('new'), page('new')]));
    old.child.kill('SIGCONT');

    await assert.rejects(client.read(0, 4096), { error: Wire.EIO });
    await assert.rejects(client.write(0, page('late')), { error: Wire.EIO });
    await assert.rejects(client.flush(), { error: Wire.EIO });
    await assert.rejects(NbdClient.open(t, old.socket, { name: 'a' }), /is locked by/);
    await otherClient.write(0, page('unharmed'));
    await otherClient.flush();
    await old.kill('SIGTERM');
    assert.match(old.log, /was fenced from/);
    assert.deepEqual((await exportImage(image)).subarray(0, 8192), Buffer.concat([page('new'), page('new')]));
  });

  test('writes that are in flight when the gateway is blocklisted all end, and so does the gateway', async (t) => {
    const image = await createImage(t, '64G', ['--object-size=64K']);
    const gateway = await serve(t, [`rbd:${image}`, '--cache-mode=off']);
    const client = await NbdClient.open(t, gateway.socket);
    let nextObject = 0;
    const writeNewObjects = async () => {
      for (;;) await client.write(nextObject++ * 65536, page('new'));
    };
    const writers = Array.from({ length: 2 }, () => assert.rejects(writeNewObjects(), CLOSED));
    await ceph(['osd', 'blocklist', 'add', (await lockOwner(image)).address]);
    await Promise.all(writers);
    await gateway.stop();
  });

  test('a gateway that was blocklisted and has lost no write sends its clients away, and serves new ones through a new Ceph client', async (t) => {
    const image = await createImage(t, '8M');
    const gateway = await serve(t, [`rbd:${image}`]);
    const client = await NbdClient.open(t, gateway.socket);
    await client.write(0, page('kept'));
    await ceph(['osd', 'blocklist', 'add', (await lockOwner(image)).address]);
    await eventually('cache hits to stop', () =>
      client.read(0, 4096).then(
        () => false,
        ({ message }) => CLOSED.test(message),
      ),
    );
    await gateway.waitForLog(/was fenced from/);
    const fresh = await NbdClient.open(t, gateway.socket);
    await fresh.write(4096, page('again'));
    assert.equal(await textAt(fresh, 0), 'kept');
    await gateway.stop();
  });
});
