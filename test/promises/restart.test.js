import assert from 'node:assert/strict';
import { test } from 'node:test';
import { eventually, run } from '../../scripts/lib/run.js';
import { createImage } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { NbdClient } from '../support/nbd-client.js';
import { needsCeph } from '../support/needs.js';
import { MIB, scratchFile, seededBytes } from '../support/scratch.js';
import { StampedLoad } from '../support/stamped-load.js';

test('SIGTERM under load answers no request with an error, and drains write-back', needsCeph(), async (t) => {
  const args = [`rbd:${await createImage(t, '16M')}`, '--cache-mode=writeback'];
  const gateway = await serve(t, args);
  const load = new StampedLoad(4096);
  const running = load.run([await NbdClient.open(t, gateway.socket)]);
  await eventually('some writes', () => load.answeredWrites > 500);
  await gateway.stop();
  await running;
  const next = await serve(t, args);
  assert.doesNotMatch(next.log, /fenced/);
  await load.verify(await NbdClient.open(t, next.socket), 'answered');
});

test('QEMU with reconnect-delay does not notice a restart in the middle of a copy', needsCeph(), async (t) => {
  const args = [`disk=rbd:${await createImage(t, '32M')}`, '--cache-mode=writeback'];
  const original = await scratchFile(t, 32 * MIB, [[0, seededBytes('restart', 32 * MIB)]]);
  const first = await serve(t, args);
  const { socket } = first;
  const target = `driver=nbd,server.type=unix,server.path=${socket},export=disk,reconnect-delay=120`;
  const copying = run('qemu-img', ['convert', '-n', '-r', '8M', '-f', 'raw', original, '--target-image-opts', target]);
  const observer = await NbdClient.open(t, socket);
  await eventually('the copy to begin', async () => (await observer.read(MIB, 512)).some(Boolean));
  await first.stop();
  const second = await serve(t, args, { socket });
  await copying;
  await second.waitForLog(/client connected/);
  assert.match(await run('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', original, second.uri()]), /identical/);
});
