import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { attemptBlockgate, blockgate, eventually } from '../../scripts/lib/run.js';
import { ceph, createImage, privateCluster, rbd } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { exercise } from '../support/model.js';
import { NbdClient } from '../support/nbd-client.js';
import { needsCeph } from '../support/needs.js';
import { textOf } from '../support/pages.js';
import { imageSaying } from '../support/rbd-fixtures.js';
import { MIB, scratchFile } from '../support/scratch.js';
import { StampedLoad } from '../support/stamped-load.js';

test('a cluster in trouble', needsCeph(), async (t) => {
  const cluster = await privateCluster(t, { withManager: true });
  const { env } = cluster;

  /** Runs verified load on an image from before `trouble` until after it, beside a file on the same worker. */
  async function underLoad(t, mode, trouble) {
    const sources = [`image=rbd:${await createImage(t, '32M', [], { env })}`, `file=${await scratchFile(t, 4 * MIB)}`];
    const gateway = await serve(t, [...sources, '--workers=1', '--cache-size=4M', '--cache-mode', mode], { env });
    const client = await NbdClient.open(t, gateway.socket, { name: 'image' });
    const load = new StampedLoad(4096);
    const running = load.run([client]);
    const progress = (goal = load.answeredWrites + 200) =>
      Promise.race([running, eventually('writes', () => load.answeredWrites > goal, 120_000)]);
    await progress();
    await trouble(async () => {
      const other = await NbdClient.open(t, gateway.socket, { name: 'file' });
      await exercise([other], Buffer.alloc(4 * MIB), { rounds: 10 });
    });
    await progress();
    load.stop();
    await running;
    await gateway.stop();
    await load.verify(await NbdClient.open(t, (await serve(t, [sources[0]], { env })).socket), 'answered');
  }

  await t.test('I/O waits for a stopped OSD and resumes by itself, and other exports go on', (t) =>
    underLoad(t, 'writeback', async (useOtherExport) => {
      await cluster.stopOsd();
      await useOtherExport();
      await cluster.startOsd();
    }),
  );

  await t.test('an OSD that is killed and restarted costs no answered write and no error', (t) =>
    underLoad(t, 'writethrough', async (useOtherExport) => {
      process.kill(Number(readFileSync(join(cluster.folder, 'osd.pid'), 'utf8')), 'SIGKILL');
      await useOtherExport();
      await cluster.startOsd();
    }),
  );

  async function readAndFree(source) {
    assert.equal(textOf(await blockgate(['vol', 'download', `${source}@s`, '-'], { env, encoding: 'buffer' })), 'kept');
    const { stderr } = await attemptBlockgate(['vol', 'create', `${source}-new`, '1M'], { env });
    assert.match(stderr, /the pool is full/);
    await blockgate(['snap', 'delete', `${source}@s`, '--yes'], { env });
    await blockgate(['vol', 'wipe', source, '--yes'], { env });
    await blockgate(['vol', 'delete', source, '--yes'], { env });
  }

  await t.test('a full pool can be read and freed, and the writes that wait all land once there is room', async (t) => {
    const spare = await imageSaying(t, 'kept', { env });
    await rbd(['snap', 'create', `${spare}@s`], { env });
    await underLoad(t, 'writeback', async (useOtherExport) => {
      await ceph(['osd', 'pool', 'set-quota', 'rbd', 'max_bytes', '4096'], { env });
      await eventually(
        'the pool to be full',
        async () => /full/.test(await ceph(['osd', 'pool', 'ls', 'detail'], { env })),
        120_000,
      );
      try {
        await useOtherExport();
        await readAndFree(`rbd:${spare}`);
      } finally {
        await ceph(['osd', 'pool', 'set-quota', 'rbd', 'max_bytes', '0'], { env });
      }
    });
  });

  assert.doesNotMatch(await ceph(['osd', 'blocklist', 'ls'], { env }), /127\.0\.0\.1/);
});
