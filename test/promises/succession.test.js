import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { attemptBlockgate, eventually } from '../../scripts/lib/run.js';
import { ceph, createImage, exportImage, rbd } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { NbdClient } from '../support/nbd-client.js';
import { Wire } from '../support/nbd-wire.js';
import { needsCeph } from '../support/needs.js';
import { page, textAt, textOf } from '../support/pages.js';
import { anotherHost, lockOwner } from '../support/rbd-fixtures.js';
import { MIB, scratchFile } from '../support/scratch.js';

describe('an image changes hands', { ...needsCeph(), concurrency: 3 }, () => {
  for (const [kind, make] of Object.entries({
    'an image': async (t) => `rbd:${await createImage(t, '8M')}`,
    'a file': (t) => scratchFile(t, MIB),
  })) {
    test(`a standby leaves ${kind} to a gateway that restarts, and takes it from one that stays away`, async (t) => {
      const args = [await make(t), '--standby'];
      const first = await serve(t, args);
      const standby = await serve(t, args, anotherHost(t));
      await first.stop();
      const refusal = () => NbdClient.open(t, standby.socket).then(() => assert.fail('it took over'), String);
      await eventually('the standby to see it free', async () => /in case that is restarting/.test(await refusal()));
      // So that a slow machine's restart does not use up the time that is left for it.
      standby.child.kill('SIGSTOP');
      const restarted = await serve(t, args);
      standby.child.kill('SIGCONT');
      await (await NbdClient.open(t, restarted.socket)).write(0, page('back'));
      await restarted.stop();
      await standby.waitForLog(/took over/);
      assert.equal(await textAt(await NbdClient.open(t, standby.socket)), 'back');
    });
  }

  test('a gateway that wakes after its fence is gone replays nothing, even with the lock free again', async (t) => {
    const image = await createImage(t, '8M');
    const old = await serve(t, [`rbd:${image}`, '--cache-mode=writeback']);
    const { address } = await lockOwner(image);
    const client = await NbdClient.open(t, old.socket);
    await client.write(0, page('dirty'));
    old.child.kill('SIGSTOP');
    const successor = await serve(t, [`rbd:${image}`, '--takeover'], anotherHost(t));
    await (await NbdClient.open(t, successor.socket)).write(0, page('new'));
    await successor.stop();
    const [, until] = new RegExp(`${address} (\\S+)`).exec(await ceph(['osd', 'blocklist', 'ls']));
    assert.ok(Date.parse(until) - Date.now() > 300 * 86_400_000, until);
    await ceph(['osd', 'blocklist', 'rm', address]);
    old.child.kill('SIGCONT');
    await old.waitForLog(/was fenced from/);
    await assert.rejects(client.read(0, 4096), { error: Wire.EIO });
    await assert.rejects(client.flush(), { error: Wire.EIO });
    await old.kill('SIGTERM');
    assert.equal(textOf(await exportImage(image)), 'new');
  });

  test('fencing works whatever rbd_blocklist_expire_seconds says, and wherever', async (t) => {
    const image = await createImage(t, '8M');
    await rbd(['config', 'image', 'set', image, 'rbd_blocklist_expire_seconds', '86400']);
    const env = { CEPH_ARGS: '--rbd_blocklist_expire_seconds=86400' };
    await (await serve(t, [`rbd:${image}`], { env })).kill('SIGKILL');
    assert.match((await serve(t, [`rbd:${image}`], { env })).log, /fenced client/);
  });

  test('a takeover beside a standby fences only the holder', async (t) => {
    const source = `rbd:${await createImage(t, '8M')}`;
    await serve(t, [source]);
    const standby = await serve(t, [source, '--standby']);
    const successor = await serve(t, [source, '--takeover']);
    await assert.rejects(NbdClient.open(t, standby.socket), /is locked by/);
    assert.equal(successor.log.match(/fenced/g).length, 1);
    assert.doesNotMatch(standby.log, /took over/);
  });

  test("SIGUSR2 takes over a pool's volume, once", async (t) => {
    const image = await createImage(t, '8M');
    const name = image.slice('rbd/'.length);
    await serve(t, [`rbd:${image}`]);
    const standby = await serve(t, ['rbd:rbd/', '--standby'], anotherHost(t));
    await assert.rejects(NbdClient.open(t, standby.socket, { name }), /is locked by/);
    standby.child.kill('SIGUSR2');
    await standby.waitForLog(/taking over/);
    const client = await NbdClient.open(t, standby.socket, { name });
    await client.write(0, page('mine'));
    await serve(t, [`rbd:${image}`, '--takeover']);
    await assert.rejects(client.write(0, page('late')), /the connection closed/);
    await assert.rejects(NbdClient.open(t, standby.socket, { name }), /is locked by/);
  });

  test('what cannot be fenced says so', async (t) => {
    const path = await scratchFile(t, MIB);
    await serve(t, [path]);
    const standby = await serve(t, [path, '--standby']);
    standby.child.kill('SIGUSR2');
    await standby.waitForLog(/cannot take over .*only RBD clients can be fenced/);
    const lockless = await createImage(t, '8M', ['--image-feature=layering']);
    const { stderr } = await attemptBlockgate(['serve', `rbd:${lockless}`, '--standby', '--listen=127.0.0.1:0']);
    assert.match(stderr, /lacks the exclusive-lock feature, so two/);
  });
});
