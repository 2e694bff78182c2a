/** A local volume that has a worker to itself may block it. That must never hold up another. */
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { attemptBlockgate, eventually } from '../../scripts/lib/run.js';
import { freeze, newFilesystem } from '../support/filesystems.js';
import { serve } from '../support/gateway.js';
import { mountPoint, needsFuse, openFile, readAt } from '../support/mount.js';
import { NbdClient } from '../support/nbd-client.js';
import { needsRoot } from '../support/needs.js';
import { page, textAt } from '../support/pages.js';
import { MIB, scratchFolder } from '../support/scratch.js';
import { serveConfig } from '../support/service.js';

const NAMES = Array.from({ length: 12 }, (_, number) => `disk${number}`);

function withDisks(folder) {
  for (const name of NAMES) writeFileSync(join(folder, name), Buffer.alloc(MIB));
  return folder;
}

/** Serves a pool that can be frozen, and a healthy one. */
async function servePools(t, args) {
  const sick = withDisks(await newFilesystem(t, 'ext4'));
  const gateway = await serve(t, [`sick=${sick}/`, `well=${withDisks(scratchFolder(t))}/`, ...args]);
  const open = (name) => NbdClient.open(t, gateway.socket, { name });
  return Object.assign(gateway, { open, freeze: () => freeze(t, sick) });
}

/** How many of Node's own threads wait for a disk. Those of io_uring have other names. */
function blockedWorkers({ child: { pid } }) {
  const states = readdirSync(`/proc/${pid}/task`).map((id) => {
    try {
      return readFileSync(`/proc/${pid}/task/${id}/stat`, 'utf8');
    } catch {
      return '';
    }
  });
  return states.filter((state) => /\((?!iou-).*\) D /.test(state)).length;
}

async function assertWorks(client) {
  await client.write(0, page('alive'));
  await client.flush();
  assert.equal(await textAt(client), 'alive');
}

describe('a worker of its own', { ...needsRoot(), concurrency: true }, () => {
  test('is given to eight volumes, blocks for them alone, and the operator is told of their requests', async (t) => {
    const gateway = await servePools(t, []);
    const clients = [];
    for (const name of NAMES.slice(0, 8)) clients.push(await gateway.open(`sick/${name}`));
    const thaw = await gateway.freeze();
    const writes = clients.map((client) => client.write(0, page('late')));
    await eventually('the workers to block', () => blockedWorkers(gateway) === 8);
    await assertWorks(await gateway.open('well/disk0'));
    await gateway.waitForLog(/sick\/disk0\\" is stalled: a request has waited/);
    await thaw();
    await Promise.all(writes);
    for (const client of clients) assert.equal(await textAt(client), 'late');
  });

  test('stops blocking when it has to be shared, and blocks again once it is not', async (t) => {
    const gateway = await servePools(t, ['--workers=1', '--idle-timeout=1']);
    const [sick, well] = [await gateway.open('sick/disk0'), await gateway.open('well/disk0')];
    const thaw = await gateway.freeze();
    const queued = sick.write(0, page('queued'));
    await assertWorks(well);
    assert.equal(blockedWorkers(gateway), 0);
    await thaw();
    await queued;
    await well.disconnect();
    await eventually('the worker to block again', async () => {
      const thawAgain = await gateway.freeze();
      const writing = sick.write(0, page('again'));
      const hasBlocked = await eventually('it', () => blockedWorkers(gateway) === 1, 500).catch(() => false);
      await thawAgain();
      await writing;
      return hasBlocked;
    });
  });

  test('that is stuck is passed over, for one that never blocks', async (t) => {
    const gateway = await servePools(t, ['--workers=1']);
    const first = await gateway.open('sick/disk0');
    const thaw = await gateway.freeze();
    const writes = [first.write(0, page('first'))];
    await eventually('the worker to block', () => blockedWorkers(gateway) === 1);
    const second = await gateway.open('sick/disk1');
    writes.push(second.write(0, page('second')));
    await assertWorks(await gateway.open('well/disk0'));
    assert.equal(blockedWorkers(gateway), 1);
    await thaw();
    await Promise.all(writes);
    assert.deepEqual([await textAt(first), await textAt(second)], ['first', 'second']);
  });

  test('that is stuck keeps neither a refused replacement nor a reload waiting, and shows in health after its removal', async (t) => {
    const sick = withDisks(await newFilesystem(t, 'ext4'));
    const folder = withDisks(scratchFolder(t));
    const gateway = await serveConfig(t, folder, { exports: { sick: join(sick, 'disk0') } });
    const client = await NbdClient.open(t, gateway.socket);
    const thaw = await freeze(t, sick);
    const writing = client.write(0, page('late'));
    await gateway.waitForLog(/is stalled/);
    const { stderr } = await attemptBlockgate([
      'serve',
      '--replace',
      join(folder, 'disk1'),
      '--socket',
      gateway.socket,
    ]);
    assert.match(stderr, /the export "sick" is stalled/);
    await gateway.reload({ exports: { well: join(folder, 'disk0') } });
    await assertWorks(await NbdClient.open(t, gateway.socket, { name: 'well' }));
    assert.match(JSON.stringify(await gateway.json('/health')), /sick\\" is stalled/);
    await thaw();
    await writing;
  });

  test('does not block while it answers a mount', needsFuse(), async (t) => {
    const [sick, mount] = [withDisks(await newFilesystem(t, 'ext4')), mountPoint(t)];
    const well = join(withDisks(scratchFolder(t)), 'disk0');
    const gateway = await serve(t, [`sick=${sick}/disk0`, `well=${well}`, `--mount=${mount}`]);
    const clients = await Promise.all(['sick', 'well'].map((name) => NbdClient.open(t, gateway.socket, { name })));
    await assertWorks(clients[1]);
    const thaw = await freeze(t, sick);
    const writing = clients[0].write(0, page('late'));
    assert.equal(String(await readAt(await openFile(t, join(mount, 'well/disk')), 0, 5)), 'alive');
    await thaw();
    await writing;
  });
});
