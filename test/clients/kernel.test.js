/** The kernel's client, in one boot of the guest. test/soak/attach.soak.js has every event in every mode. */
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startBlockgate } from '../support/gateway.js';
import { needsGuest } from '../support/guest.js';
import { needsCeph } from '../support/needs.js';
import { MIB, scratchFile } from '../support/scratch.js';
import { checkFilesystem, rideOut } from './kernel/failover.js';
import { bootGuest } from './kernel/guest-shell.js';

test("ext4 on the kernel's client", { ...needsGuest(), ...needsCeph() }, async (t) => {
  const guest = await bootGuest(t, 2);

  await t.test('with nbd-client and two connections', async (t) => {
    const [{ address, port }] = guest.doors;
    const disk = await scratchFile(t, 128 * MIB);
    const gateway = await startBlockgate(t, ['serve', `disk=${disk}`, '--listen', `127.0.0.1:${port}`]);
    await guest.run(
      `nbd-client ${address} /dev/nbd5 -N disk -C 2; start_load /dev/nbd5 1; await_more_files; fstrim /mnt`,
    );
    assert.equal(gateway.log.match(/client connected/g).length, 2);
    await checkFilesystem(t, guest, () => guest.run('nbd-client -d /dev/nbd5').then(() => disk));
  });

  await t.test('with attach', (t) =>
    rideOut(t, guest, {
      security: 'plain',
      events: ['the gateway restarts', 'attach is killed and run again', 'its host vanishes', 'the volume grows'],
    }),
  );

  await t.test('with attach and TLS', (t) =>
    rideOut(t, guest, { security: 'keys', events: ['the gateway is killed', 'a standby fences the living gateway'] }),
  );
});
