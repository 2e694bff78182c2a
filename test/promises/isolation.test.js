import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { descriptorCount } from '../../scripts/lib/process-usage.js';
import { attempt, eventually, ROOT, run } from '../../scripts/lib/run.js';
import { createImage } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { exercise } from '../support/model.js';
import { NbdClient } from '../support/nbd-client.js';
import { Cmd, requestBytes } from '../support/nbd-wire.js';
import { needsCeph, needsRoot } from '../support/needs.js';
import { defer, MIB, scratchFile, scratchFolder } from '../support/scratch.js';
import { StampedLoad } from '../support/stamped-load.js';

async function assertServes(t, socket, name) {
  const client = await NbdClient.open(t, socket, { name });
  await exercise([client], await client.read(0, 4 * MIB), { rounds: 5 });
  await client.disconnect();
}

/** Serves with a switch that crashes the worker with a given number, counted from 1 as they start. */
async function serveCrashable(t, args) {
  const trigger = join(scratchFolder(t), 'trigger');
  const nodeArgs = ['--require', join(ROOT, 'test/support/crash-worker.cjs')];
  const gateway = await serve(t, args, { nodeArgs, env: { CRASH_TRIGGER: trigger } });
  return Object.assign(gateway, { crashWorker: (number) => writeFileSync(trigger, String(number)) });
}

for (const [name, env] of [
  ['io_uring', {}],
  ['threads', { BLOCKGATE_NO_IO_URING: '1' }],
]) {
  test(`${name}: a frozen disk holds up only its own writes, on the same worker`, needsRoot(), async (t) => {
    const [backing, mountPoint] = [await scratchFile(t, 64 * MIB), scratchFolder(t)];
    await run('mkfs.ext4', ['-q', backing]);
    await run('mount', ['-o', 'loop', backing, mountPoint]);
    defer(t, () => run('umount', [mountPoint]));
    await run('truncate', ['--size=8M', join(mountPoint, 'disk')]);
    const { socket } = await serve(
      t,
      [`frozen=${mountPoint}/disk`, `other=${await scratchFile(t, 4 * MIB)}`, '--workers=1'],
      { env },
    );
    const client = await NbdClient.open(t, socket, { name: 'frozen' });
    await client.write(0, Buffer.alloc(MIB, 1));
    defer(t, () => attempt('fsfreeze', ['--unfreeze', mountPoint]));
    await run('fsfreeze', ['--freeze', mountPoint]);
    let answered = 0;
    const writes = Array.from({ length: 300 }, (_, at) =>
      client.write(at * 4096, Buffer.alloc(4096, 2)).then(() => answered++),
    );
    await assertServes(t, socket, 'other');
    assert.equal(answered, 0);
    await run('fsfreeze', ['--unfreeze', mountPoint]);
    await Promise.all(writes);
    assert.deepEqual(await client.read(0, 300 * 4096), Buffer.alloc(300 * 4096, 2));
  });
}

test('clients that do not read, or stop inside a request, hold up nobody, and do not block the exit', async (t) => {
  const gateway = await serve(t, [await scratchFile(t, 32 * MIB, [[0, Buffer.alloc(32 * MIB, 1)]])]);
  const read = requestBytes('simple', { command: Cmd.READ, length: 32 * MIB });
  const halfWrite = requestBytes('simple', { command: Cmd.WRITE, length: 32 * MIB, payload: Buffer.alloc(100) });
  for (let count = 0; count < 24; count++) {
    const { socket } = await NbdClient.open(t, gateway.socket, { format: 'simple' });
    socket.pause().write(count % 2 ? halfWrite : Buffer.concat(Array(1000).fill(read)));
  }
  const client = await NbdClient.open(t, gateway.socket);
  assert.deepEqual(await client.read(0, 4096), Buffer.alloc(4096, 1));
  assert.doesNotMatch(gateway.log, /dropped/);
  // They hold all the memory that large requests may use, so they are cut off in favour of one that is alive.
  assert.ok((await client.read(0, 32 * MIB)).equals(Buffer.alloc(32 * MIB, 1)));
  await gateway.waitForLog(/stalled while it held memory/);
  await gateway.stop();
});

test('a write that its client gave up on does not land on top of a newer one', async (t) => {
  const path = await scratchFile(t, MIB);
  const gateway = await serve(t, [path]);
  const [dead, alive] = [await NbdClient.open(t, gateway.socket), await NbdClient.open(t, gateway.socket)];
  await dead.flush();
  gateway.child.kill('SIGSTOP');
  // The newer write is put in line first, as happens when the old connection has a backlog.
  const newer = alive.write(0, Buffer.from('new'));
  await new Promise((sent) =>
    dead.socket.write(requestBytes('simple', { command: Cmd.WRITE, length: 3, payload: Buffer.from('old') }), sent),
  );
  dead.socket.destroy();
  await dead.closed;
  gateway.child.kill('SIGCONT');
  await newer;
  await gateway.stop();
  assert.equal(readFileSync(path).toString('latin1', 0, 3), 'new');
});

for (const [kind, needs, create] of [
  ['a file', {}, (t) => scratchFile(t, 16 * MIB)],
  ['RBD', needsCeph(), async (t) => `rbd:${await createImage(t, '16M')}`],
]) {
  test(`${kind}: the clients of a crashed worker reconnect, and find their answered writes`, needs, async (t) => {
    const gateway = await serveCrashable(t, [await create(t)]);
    const load = new StampedLoad(1024);
    const descriptorCounts = [];
    for (let worker = 1; worker <= 3; worker++) {
      const client = await NbdClient.open(t, gateway.socket);
      await load.verify(client, 'answered');
      const goal = load.answeredWrites + 200;
      const running = load.run([client]);
      await eventually('some writes', () => load.answeredWrites > goal);
      descriptorCounts.push(descriptorCount(gateway.child.pid));
      gateway.crashWorker(worker);
      await running;
    }
    await load.verify(await NbdClient.open(t, gateway.socket), 'answered');
    // Each new worker has a Ceph context of its own, with a few descriptors that are never freed.
    if (kind === 'a file') assert.equal(descriptorCounts[2], descriptorCounts[0]);
    await gateway.stop();
  });
}

test(
  "a crashed worker's dirty data is replayed, and another worker's clients notice nothing",
  needsCeph(),
  async (t) => {
    const sources = [`a=rbd:${await createImage(t, '8M')}`, `b=${await scratchFile(t, 4 * MIB)}`];
    const gateway = await serveCrashable(t, [...sources, '--cache-mode=writeback', '--workers=2']);
    const [client, other] = [
      await NbdClient.open(t, gateway.socket, { name: 'a' }),
      await NbdClient.open(t, gateway.socket, { name: 'b' }),
    ];
    const load = new StampedLoad(1024);
    const running = load.run([client]);
    await eventually('some writes', () => load.answeredWrites > 200);
    gateway.crashWorker(1);
    await running;
    await other.flush();
    const fresh = await NbdClient.open(t, gateway.socket, { name: 'a' });
    await load.verify(fresh, 'answered');
    await fresh.flush();
    await gateway.stop();
    assert.match(gateway.log, /replayed \d+ bytes/);
  },
);

test('1,000 connections at once are served, and leave no descriptor behind', async (t) => {
  const gateway = await serve(t, [await scratchFile(t, 4 * MIB)]);
  await assertServes(t, gateway.socket, '');
  const before = descriptorCount(gateway.child.pid);
  const clients = [];
  while (clients.length < 1000)
    clients.push(
      ...(await Promise.all(
        Array.from({ length: 100 }, () => NbdClient.open(t, gateway.socket, { format: 'simple' })),
      )),
    );
  await Promise.all(clients.map((client, at) => client.write(at * 4096, Buffer.alloc(4096, at))));
  await Promise.all(
    clients.map(async (client, at) =>
      assert.deepEqual(await client.read((999 - at) * 4096, 4096), Buffer.alloc(4096, 999 - at)),
    ),
  );
  for (const { socket } of clients) socket.destroy();
  await eventually('the descriptors to be closed', () => descriptorCount(gateway.child.pid) <= before);
});
