import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../scripts/lib/run.js';
import { createImage } from './ceph.js';
import { serve } from './gateway.js';
import { mountPoint } from './mount.js';
import { NbdClient } from './nbd-client.js';
import { Random } from './random.js';
import { logged, replace, replaceOrKill } from './replace.js';
import { defer, MIB, scratchFolder } from './scratch.js';
import { StampedLoad } from './stamped-load.js';

/** One fio, on one connection and one open file throughout. The returned function ends it, and resolves to its jobs. */
function startFio(t, uri, path) {
  const report = join(scratchFolder(t), 'fio.json');
  const args = [
    ...['--output-format=json', `--output=${report}`, '--thread', '--time_based', '--runtime=24h', '--size=16M'],
    ...['--rw=randwrite', '--bs=16k', '--rate_iops=40', '--fsync=64'],
    ...['--verify=crc32c', '--verify_backlog=32', '--verify_fatal=1', '--verify_state_save=0'],
    ...['--name=NBD', '--ioengine=nbd', `--uri=${uri}`, '--iodepth=8'],
    ...['--name=FUSE', '--ioengine=psync', `--filename=${path}`, '--offset=16M', '--invalidate=0'],
  ];
  const child = spawn('fio', args, { stdio: ['ignore', 'ignore', 'pipe'] });
  const [ended, complaints] = [once(child, 'close'), text(child.stderr)];
  defer(t, () => child.kill('SIGKILL'));
  return async () => {
    const wasRunning = child.kill('SIGINT');
    await ended;
    assert.ok(wasRunning, await complaints);
    const output = readFileSync(report, 'utf8');
    return JSON.parse(output.slice(output.indexOf('{'))).jobs;
  };
}

/**
 * Replaces a gateway `rounds` times under verified load, beside a standby that must never get the image. Ahead of
 * every `killEvery`th successor, others are started until one has been killed at a random moment of its handover.
 */
export async function replaceUnderLoad(t, cacheMode, { rounds, killEvery }) {
  const source = `disk=rbd:${await createImage(t, '40M')}`;
  const mount = mountPoint(t);
  const settings = [source, '--cache-mode', cacheMode, '--cache-size=8M', '--workers=1', '--mount', mount];
  let gateway = await serve(t, settings);
  const args = [...settings, '--socket', gateway.socket, '--standby'];
  const standby = await serve(t, [source, '--standby']);
  const client = await NbdClient.open(t, gateway.socket);
  const stopFio = startFio(t, gateway.uri('disk'), join(mount, 'disk/disk'));
  await eventually('fio to connect', () => logged(gateway, /client connected/).length >= 2);
  const load = new StampedLoad(1024, 32 * MIB);
  const running = load.run([client], 1);
  const random = new Random(Date.now() % 2 ** 30);
  const pausesMs = { replaced: [], killed: [] };
  let handoverMs = 500;

  while (pausesMs.replaced.length < rounds) {
    const goal = load.answeredWrites + 20;
    await Promise.race([running, eventually('some writes', () => load.answeredWrites > goal)]);
    const old = gateway;
    const isDoomed = pausesMs.killed.length * killEvery <= pausesMs.replaced.length;
    // Half of the kills are aimed at the pause, which is at the end.
    const moment = () => sleep(handoverMs - random.below(random.pick([handoverMs, pausesMs.replaced.at(-1) ?? 200])));
    gateway = await (isDoomed ? replaceOrKill(t, old, args, { moment }) : replace(t, old, args));
    pausesMs[gateway === old ? 'killed' : 'replaced'].push(gateway.pauseMs);
    if (gateway !== old) handoverMs = logged(old, /^replaced by/)[0].time - logged(old, /getting ready/).at(-1).time;
  }

  const jobs = await stopFio();
  load.stop();
  await running;
  await load.verify(client, 'answered');
  await client.flush();
  assert.doesNotMatch(standby.log, /took over/);
  assert.equal(jobs.length, 2);
  for (const { jobname, error, read, write } of jobs) {
    assert.ok(error === 0 && read.total_ios > 0, `fio over ${jobname}: error ${error}, ${read.total_ios} checked`);
    const longestMs = Math.round(Math.max(read.lat_ns.max, write.lat_ns.max) / 1e6);
    t.diagnostic(`${jobname}: ${write.total_ios} writes, ${read.total_ios} verified, the slowest took ${longestMs} ms`);
  }
  const sorted = pausesMs.replaced.sort((a, b) => a - b);
  const inPause = pausesMs.killed.filter((pauseMs) => pauseMs > 0).length;
  t.diagnostic(
    `${sorted.length} replacements; pause: median ${sorted[sorted.length >> 1]} ms, longest ${sorted.at(-1)} ms`,
  );
  t.diagnostic(`${pausesMs.killed.length} successors killed, ${inPause} of them after the pause had begun`);
  await standby.stop();
  await gateway.stop();
}
