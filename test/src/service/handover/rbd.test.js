import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { ROOT } from '../../../../scripts/lib/run.js';
import { createImage, exportImage } from '../../../support/ceph.js';
import { serve } from '../../../support/gateway.js';
import { needsFuse } from '../../../support/mount.js';
import { NbdClient } from '../../../support/nbd-client.js';
import { Wire } from '../../../support/nbd-wire.js';
import { needsCeph } from '../../../support/needs.js';
import { dieBeforeCommit, replace, stopBeforeCommit } from '../../../support/replace.js';
import { replaceUnderLoad } from '../../../support/replacements.js';
import { defer, scratchFolder } from '../../../support/scratch.js';

test('fio over NBD and FUSE rides out replacements, and a killed successor', { ...needsCeph(), ...needsFuse() }, (t) =>
  replaceUnderLoad(t, 'writeback', { rounds: 3, killEvery: 3 }),
);

test('a standby gets no image whose successor has died, and the old gateway takes it back', needsCeph(), async (t) => {
  const image = await createImage(t, '8M');
  const settings = [`rbd:${image}`, '--cache-mode=writeback'];
  // A standby for a pool remembers nothing, and takes at once what is free or a dead gateway's.
  const [old, standby] = await Promise.all([serve(t, settings), serve(t, ['rbd:rbd/', '--standby'])]);
  const client = await NbdClient.open(t, old.socket);
  await client.write(0, Buffer.from('before'));
  const successor = await stopBeforeCommit(t, [...settings, '--socket', old.socket]);
  const waiting = client.write(4096, Buffer.from('during'));
  old.child.kill('SIGSTOP');
  await successor.kill('SIGKILL');
  await assert.rejects(NbdClient.open(t, standby.socket, { name: image.slice(4) }), /passing from a gateway/);
  old.child.kill('SIGCONT');
  await waiting;
  await client.flush();
  assert.match((await exportImage(image)).toString('latin1', 0, 4102), /^before\0+during$/);
});

async function imageWithLostWrite(t) {
  const source = `rbd:${await createImage(t, '8M')}`;
  // As on another host, its journal is out of its successor's reach.
  const journals = mkdtempSync('/dev/shm/blockgate-test-');
  defer(t, () => rmSync(journals, { recursive: true }));
  const killed = await serve(t, [source, '--cache-mode=writeback'], { env: { BLOCKGATE_JOURNAL_DIR: journals } });
  await (await NbdClient.open(t, killed.socket)).write(0, Buffer.from('lost'));
  await killed.kill('SIGKILL');
  return source;
}

test('writes that were lost before a replacement fail one flush after it', needsCeph(), async (t) => {
  const source = await imageWithLostWrite(t);
  const old = await serve(t, [source]);
  assert.match(old.log, /may have lost writes/);
  const client = await NbdClient.open(t, old.socket);
  const args = [source, '--socket', old.socket];
  await dieBeforeCommit(t, old, args);
  await replace(t, old, [...args, '--cache-mode=off']);
  await assert.rejects(client.flush(), { error: Wire.EIO });
  await client.flush();
});

test('the duty to fail a flush stays in the image through a replacement without a cache', needsCeph(), async (t) => {
  const args = [await imageWithLostWrite(t), '--cache-mode=off'];
  const old = await serve(t, args);
  await (await replace(t, old, [...args, '--socket', old.socket])).kill('SIGKILL');
  const client = await NbdClient.open(t, (await serve(t, args)).socket);
  await assert.rejects(client.flush(), { error: Wire.EIO });
  await client.flush();
});

test('a gateway that has slept through the pause drops the writes that waited', needsCeph(), async (t) => {
  const [image, hasSlept] = [await createImage(t, '8M'), join(scratchFolder(t), 'slept')];
  const nodeArgs = ['--require', join(ROOT, 'test/support/skip-an-hour.cjs')];
  const old = await serve(t, [`rbd:${image}`], { nodeArgs, env: { SKIP_AN_HOUR: hasSlept } });
  const client = await NbdClient.open(t, old.socket);
  const successor = await stopBeforeCommit(t, [`rbd:${image}`, '--socket', old.socket]);
  const refused = assert.rejects(client.write(0, Buffer.from('stale')), /the connection closed/);
  writeFileSync(hasSlept, '');
  await successor.kill('SIGKILL');
  await refused;
  await old.waitForLog(/another gateway may have written to it since/);
  assert.deepEqual(await (await NbdClient.open(t, old.socket)).read(0, 5), Buffer.alloc(5));
});
