import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Chooser } from '#dist/gateway/io/chooser.js';
import { Pacer, QueueDepthGauge, SERVED } from '#dist/gateway/io/pacer.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { MIB, scratchFile, seededBytes } from '../../support/scratch.js';

test('a connection settles on the faster way to send a file, and prefers sendfile in a tie', () => {
  const shareCopied = (copyMs, sendfileMs) => {
    const chooser = new Chooser(24 * MIB, 1.15);
    let copies = 0;
    for (let sent = 0, nowMs = 0; sent < 10_000; sent++) {
      copies += Number(chooser.takesOtherWay);
      nowMs += chooser.takesOtherWay ? copyMs : sendfileMs;
      chooser.record(MIB, nowMs);
    }
    return Math.round(copies / 1000) / 10;
  };
  assert.deepEqual([shareCopied(1, 2), shareCopied(2, 1), shareCopied(1, 1)], [1, 0, 0]);
});

test('both ways send the right bytes, at any alignment', async (t) => {
  const content = seededBytes('sent', 24 * MIB);
  const client = await NbdClient.open(
    t,
    (await serve(t, [await scratchFile(t, content.length, [[0, content]])])).socket,
  );
  for (let offset = 1; offset < 8000; offset += 1001) {
    assert.ok((await client.read(offset, 23 * MIB)).equals(content.subarray(offset, offset + 23 * MIB)));
  }
});

test('a queue counts as deep after a large batch, until batches get small or that is long ago', () => {
  const gauge = new QueueDepthGauge();
  const batches = [
    [8, 0],
    [32, 1],
    [5, 2],
    [1, 3],
    [5, 2000],
  ];
  assert.deepEqual(
    batches.map(([requests, nowMs]) => gauge.isDeep(requests, nowMs)),
    [false, true, true, false, false],
  );
});

test('a polling worker asks its one expected client directly, but only when epoll has nothing to tell', () => {
  const source = { nowMs: 0, readyCount: 1, collectEvents: () => source.readyCount };
  const client = { tryReceive: () => true };
  const pacer = new Pacer(source);
  const waitFor = (...clients) => {
    for (const each of clients) pacer.expectRequest(each, false);
    return pacer.wait(1);
  };
  assert.deepEqual([waitFor(client), waitFor(client)], [1, 1]);
  source.collectEvents = () => {
    source.nowMs += 0.01;
    return 0;
  };
  assert.deepEqual([waitFor(client), waitFor(client, client), waitFor()], [SERVED, 0, 0]);
});
