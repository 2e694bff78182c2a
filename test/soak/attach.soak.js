/** `attach` on the real kernel: every event in every mode, other servers, a source, and systemd. */
import { test } from 'node:test';
import { EVENTS, rideOut } from '../clients/kernel/failover.js';
import { bootGuest } from '../clients/kernel/guest-shell.js';
import { OTHER_USES } from '../clients/kernel/other-uses.js';
import { needsGuest } from '../support/guest.js';
import { needsCeph } from '../support/needs.js';

const OPTIONS = { ...needsGuest(), ...needsCeph() };
const GUEST_TIMEOUT_S = 7200;
const ALL_EVENTS = Object.keys(EVENTS);

test('ext4 rides out every event', OPTIONS, async (t) => {
  const guest = await bootGuest(t, 2, { GUEST_TIMEOUT_S });
  for (const [security, cacheMode, events] of [
    ['plain', 'writethrough', ALL_EVENTS],
    ['certificates', 'writethrough', ALL_EVENTS],
    // Only on the same host does a successor have all that a write-back cache has answered.
    ['keys', 'writeback', ['the gateway restarts', 'the gateway is killed', 'attach is killed and run again']],
  ]) {
    await t.test(`${security}, ${cacheMode}`, (t) => rideOut(t, guest, { security, cacheMode, events }));
  }
});

test('other uses', OPTIONS, async (t) => {
  const guest = await bootGuest(t, 2, { GUEST_TIMEOUT_S, GUEST_SYSTEMD: 1 });
  await guest.run('eventually systemctl -q is-active basic.target');
  for (const [name, use] of Object.entries(OTHER_USES)) await t.test(name, (t) => use(t, guest));
});
