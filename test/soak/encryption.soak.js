import { test } from 'node:test';
import { shareWithDmCrypt } from '../clients/kernel/encryption.js';
import { bootGuest } from '../clients/kernel/guest-shell.js';
import { needsGuest } from '../support/guest.js';

test('LUKS is shared with dm-crypt, and attached from inside a qcow2 image', needsGuest(), async (t) => {
  await shareWithDmCrypt(t, await bootGuest(t, 1));
});
