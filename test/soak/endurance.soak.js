import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { descriptorCount, residentBytes } from '../../scripts/lib/process-usage.js';
import { createImage } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { NbdClient } from '../support/nbd-client.js';
import { needsCeph } from '../support/needs.js';
import { MIB, scratchFile } from '../support/scratch.js';
import { StampedLoad } from '../support/stamped-load.js';

const MINUTES = Number(process.env.SOAK_MINUTES ?? 20);
const CONNECTIONS_PER_EXPORT = 500;
const FORMATS = ['simple', 'structured', 'extended'];

test(
  `${MINUTES} minutes of verified load on 1,000 connections, which are all replaced every minute`,
  needsCeph(),
  async (t) => {
    const sources = [`image=rbd:${await createImage(t, '32M')}`, `file=${await scratchFile(t, 32 * MIB)}`];
    const gateway = await serve(t, [...sources, '--cache-mode=writeback', '--cache-size=16M']);
    const loads = { image: new StampedLoad(8192), file: new StampedLoad(8192) };
    const { pid } = gateway.child;
    const [residentMiB, descriptors] = [[], []];

    async function runForAMinute([name, load]) {
      const open = (_, index) => NbdClient.open(t, gateway.socket, { name, format: FORMATS[index % FORMATS.length] });
      const clients = await Promise.all(Array.from({ length: CONNECTIONS_PER_EXPORT }, open));
      const running = load.run(clients, 1);
      await Promise.race([running, sleep(60_000)]);
      load.stop();
      await running;
      await load.verify(clients[0], 'answered');
      return clients;
    }

    for (let minute = 0; minute < MINUTES; minute++) {
      const clients = (await Promise.all(Object.entries(loads).map(runForAMinute))).flat();
      residentMiB.push(Math.round(residentBytes(pid) / MIB));
      descriptors.push(descriptorCount(pid));
      await Promise.all(clients.map((client) => client.disconnect()));
    }
    await gateway.stop();
    for (const [name, { answeredWrites, checkedReads }] of Object.entries(loads)) {
      t.diagnostic(`${name}: ${answeredWrites} writes, ${checkedReads} checked reads`);
    }
    t.diagnostic(`resident MiB by minute: ${residentMiB.join(' ')}`);
    t.diagnostic(`descriptors by minute: ${descriptors.join(' ')}`);
    for (const [what, samples] of Object.entries({ residentMiB, descriptors })) {
      const half = Math.ceil(samples.length / 2);
      assert.ok(Math.max(...samples.slice(half)) <= 1.1 * Math.max(...samples.slice(0, half)), `${what} level off`);
    }
  },
);
