import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { eventually } from '../../../scripts/lib/run.js';
import { createImage } from '../../support/ceph.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsCeph } from '../../support/needs.js';
import { KIB, MIB, seededBytes } from '../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../support/service.js';

const SAMPLE = /^(\w+(?:\{(?:\w+="(?:[^"\\\n]|\\["\\n])*",?)+\})?) (\S+)$/;

/** The samples by their name and labels. Every line must keep to the text format. */
async function scrape(gateway) {
  const response = await gateway.fetch('/metrics');
  assert.match(response.headers.get('content-type'), /^text\/plain; version=0\.0\.4/);
  const samples = new Map();
  for (const line of (await response.text()).split('\n').filter((each) => !/^(# (HELP|TYPE) |$)/.test(each))) {
    const [, series, value] = SAMPLE.exec(line) ?? assert.fail(line);
    assert.ok(!samples.has(series) && Number.isFinite(Number(value)), line);
    samples.set(series, Number(value));
  }
  return samples;
}

test('/metrics counts the requests, bytes, errors and latencies of each export', async (t) => {
  const gateway = await serveConfig(t, folderWithDisks(t, ['a', 'b']), { exports: { a: 'a.img', 'b"\\\n': 'b.img' } });
  const client = await NbdClient.open(t, gateway.socket, { name: 'a' });
  for (let index = 0; index < 5; index++) await client.read(0, KIB);
  await client.write(0, Buffer.alloc(3 * KIB));
  await client.flush();
  await assert.rejects(client.read(4 * MIB, KIB));

  const samples = await scrape(gateway);
  const of = (name, operation) => samples.get(`blockgate_${name}{export="a",operation="${operation}"}`);
  assert.deepEqual(
    ['read', 'write', 'flush', 'trim'].map((operation) => of('requests_total', operation)),
    [6, 1, 1, 0],
  );
  assert.deepEqual([of('bytes_total', 'read'), of('bytes_total', 'write')], [5 * KIB, 3 * KIB]);
  assert.deepEqual([of('errors_total', 'read'), of('errors_total', 'write')], [1, 0]);
  const buckets = [...samples].filter(([series]) => series.includes('_bucket{export="a",operation="read"'));
  const counts = buckets.map(([, count]) => count);
  assert.deepEqual(counts, counts.toSorted());
  assert.deepEqual([/le="(.*)"/.exec(buckets.at(-1)[0])[1], counts.at(-1)], ['+Inf', 6]);
  assert.equal(of('request_duration_seconds_count', 'read'), 6);
  assert.ok(of('request_duration_seconds_sum', 'read') > 0);
  assert.equal(samples.get('blockgate_export_connections{export="a"}'), 1);
  assert.equal(samples.get('blockgate_requests_total{export="b\\"\\\\\\n",operation="read"}'), 0);
  assert.ok(samples.get('blockgate_health') >= 1);
  assert.match(JSON.stringify(await gateway.json('/health')), /export \\"a\\" has answered requests with errors/);
});

test("the totals of a pool's volume outlast its closing", async (t) => {
  const folder = folderWithDisks(t, ['a']);
  const gateway = await serveConfig(t, folder, { pools: { p: './' }, 'idle-timeout': 1 });
  for (const expected of [1, 2]) {
    const client = await NbdClient.open(t, gateway.socket, { name: 'p/a.img' });
    await client.read(0, KIB);
    await client.disconnect();
    const [report] = await eventually('the volume to close', async () => {
      const { exports } = await gateway.json('/status');
      return exports[0].state === 'idle' && exports;
    });
    assert.deepEqual([report.source, report.operations.read.requests], [`file:${join(folder, 'a.img')}`, expected]);
  }
});

test('/metrics shows cache hits and dirty bytes', needsCeph(), async (t) => {
  const exports = { a: { source: `rbd:${await createImage(t, '16M')}`, 'cache-mode': 'writeback' } };
  const gateway = await serveConfig(t, folderWithDisks(t, []), { exports });
  const client = await NbdClient.open(t, gateway.socket);
  const cache = async (name) => (await scrape(gateway)).get(`blockgate_cache_${name}{export="a"}`);
  for (let index = 0; index < 4; index++) await client.read(8 * MIB, 4 * KIB);
  assert.deepEqual([await cache('hits_total'), await cache('misses_total')], [3, 1]);
  await client.flush();
  // The cache may write back before a scrape sees it.
  await eventually('dirty bytes', async () => {
    await client.write(0, seededBytes('dirty', 8 * KIB));
    return (await cache('dirty_bytes')) === 8 * KIB;
  });
  await client.flush();
  assert.equal(await cache('dirty_bytes'), 0);
});

test('HTTP is read-only, and has nothing but its three pages', async (t) => {
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), { exports: { a: 'a.img' } });
  const codeOf = async (page, method) => (await gateway.fetch(page, { method })).status;
  for (const method of ['POST', 'PUT', 'DELETE']) assert.equal(await codeOf('/health', method), 405);
  for (const page of ['/', '/constructor', '/a.img']) assert.equal(await codeOf(page, 'GET'), 404);
  assert.equal(await codeOf('/status/?x=1', 'HEAD'), 200);
});
