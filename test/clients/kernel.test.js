/** The kernel's client, in one boot of the guest. test/soak/attach.soak.js has every event in every mode. */
import { test } from 'node:test';
import { needsGuest } from '../support/guest.js';
import { needsCeph } from '../support/needs.js';
import { rideOut } from './kernel/failover.js';
import { bootGuest } from './kernel/guest-shell.js';
import { rideOutReplacements } from './kernel/replacements.js';

test("ext4 on the kernel's client", { ...needsGuest(), ...needsCeph() }, async (t) => {
  const guest = await bootGuest(t, 2);

  await t.test('with nbd-client and two connections, through replacements', (t) => rideOutReplacements(t, guest, 3));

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
