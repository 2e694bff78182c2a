/** Volumes that the new configuration does not open in the same way. */
import assert from 'node:assert/strict';
import { truncateSync } from 'node:fs';
import { test } from 'node:test';
import { serve, startBlockgate } from '../../../support/gateway.js';
import { NbdClient } from '../../../support/nbd-client.js';
import { Wire } from '../../../support/nbd-wire.js';
import { replace } from '../../../support/replace.js';
import { MIB, scratchFile } from '../../../support/scratch.js';

test('a write that was cut off a file fails a flush after a time as a read-only export', async (t) => {
  const path = await scratchFile(t, 8 * MIB);
  const first = await serve(t, [path]);
  await (await NbdClient.open(t, first.socket)).write(6 * MIB, Buffer.from('lost'));
  truncateSync(path, 2 * MIB);
  const args = [path, '--socket', first.socket];
  const reader = await startBlockgate(t, ['serve', '--replace', ...args, '--read-only']);
  assert.equal(await first.failure(), 1, 'nobody has taken over the volume that it could not flush');
  assert.match(first.log, /^blockgate: .* may have lost writes/m);
  await replace(t, reader, args);
  await assert.rejects((await NbdClient.open(t, first.socket)).flush(), { error: Wire.EIO });
});

test('the log says so when the writes to an overlay are dropped', async (t) => {
  const path = await scratchFile(t, MIB);
  const old = await serve(t, [`a=${path}`, '--snapshot']);
  await (await NbdClient.open(t, old.socket)).write(0, Buffer.from('dropped'));
  const successor = await replace(t, old, [`b=${path}`, '--snapshot', '--socket', old.socket]);
  assert.match(successor.log, /the writes to the --snapshot \\"a\\" are dropped/);
});
