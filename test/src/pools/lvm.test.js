import assert from 'node:assert/strict';
import { test } from 'node:test';
import { needsGuest, runInGuest } from '../../support/guest.js';

test('real LVM passes its tests in the guest', needsGuest(), async (t) => {
  const output = await runInGuest('TMPDIR=/var/tmp node --test-reporter=tap test/src/pools/lvm.guest.js');
  for (const [, title] of output.matchAll(/^ *ok \d+ - (.*)$/gm)) t.diagnostic(title);
  assert.match(output, /^# fail 0\n# cancelled 0\n# skipped 0$/m);
  assert.match(output, /ok \d+ - thin LVM keeps the contract/);
});
