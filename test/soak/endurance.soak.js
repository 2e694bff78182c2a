import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { descriptorCount, residentBytes } from '../../scripts/lib/process-usage.js';
import { eventually, ROOT } from '../../scripts/lib/run.js';
import { createImage } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { NbdClient } from '../support/nbd-client.js';
import { needsCeph } from '../support/needs.js';
import { MIB, scratchFile } from '../support/scratch.js';
import { StampedLoad } from '../support/stamped-load.js';

const MINUTES = Number(process.env.SOAK_MINUTES ?? 20);
const CONNECTIONS_PER_EXPORT = 500;
/** Short rounds that come first, so that a busy host has grown its pools too by the time of the first sample. */
const WARM_UP_ROUNDS = 8;
const FORMATS = ['simple', 'structured', 'extended'];

/** Garbage alone moves the resident size by a fifth from one minute to the next, which would hide a leak or feign one. */
async function collectGarbage(gateway) {
  const [from, threadCount] = [gateway.log.length, 3];
  gateway.child.kill('SIGWINCH');
  await eventually('a collection', () => gateway.log.slice(from).match(/garbage collected/g)?.length === threadCount);
}

test(
  `${MINUTES} minutes of verified load on 1,000 connections, which are all replaced every minute`,
  needsCeph(),
  async (t) => {
    const sources = [`image=rbd:${await createImage(t, '32M')}`, `file=${await scratchFile(t, 32 * MIB)}`];
    const nodeArgs = ['--expose-gc', '--require', join(ROOT, 'test/support/collect-garbage.cjs')];
    const gateway = await serve(t, [...sources, '--cache-mode=writeback', '--cache-size=16M'], { nodeArgs });
    const loads = { image: new StampedLoad(8192), file: new StampedLoad(8192) };
    const { pid } = gateway.child;
    const [residentMiB, descriptors] = [[], []];

    async function runFor(durationMs, [name, load]) {
      const open = (_, index) => NbdClient.open(t, gateway.socket, { name, format: FORMATS[index % FORMATS.length] });
      const clients = await Promise.all(Array.from({ length: CONNECTIONS_PER_EXPORT }, open));
      const running = load.run(clients, 1);
      await Promise.race([running, sleep(durationMs)]);
      load.stop();
      await running;
      await load.verify(clients[0], 'answered');
      return clients;
    }

    for (let minute = -WARM_UP_ROUNDS; minute < MINUTES; minute++) {
      const running = Object.entries(loads).map((each) => runFor(minute < 0 ? 1000 : 60_000, each));
      const clients = (await Promise.all(running)).flat();
      await collectGarbage(gateway);
      if (minute >= 0) {
        residentMiB.push(Math.round(residentBytes(pid) / MIB));
        descriptors.push(descriptorCount(pid));
      }
      await Promise.all(clients.map((client) => client.disconnect()));
    }
    await gateway.stop();
    for (const [name, { answeredWrites, checkedReads }] of Object.entries(loads)) {
      t.diagnostic(`${name}: ${answeredWrites} writes, ${checkedReads} checked reads`);
    }
    t.diagnostic(`resident MiB by minute: ${residentMiB.join(' ')}`);
    t.diagnostic(`descriptors by minute: ${descriptors.join(' ')}`);
    const half = Math.ceil(MINUTES / 2);
    const median = (samples) => samples.toSorted((a, b) => a - b)[samples.length >> 1];
    assert.ok(median(residentMiB.slice(half)) <= 1.1 * median(residentMiB.slice(0, half)), 'memory levels off');
    assert.ok(
      Math.max(...descriptors.slice(half)) <= 1.1 * Math.max(...descriptors.slice(0, half)),
      'descriptors level off',
    );
  },
);
