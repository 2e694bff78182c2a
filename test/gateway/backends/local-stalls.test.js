import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { openLocal } from '#dist/gateway/backends/local/open-local.js';
import { openPool } from '#dist/src/pools/drivers/open-pool.js';
import { run } from '../../../scripts/lib/run.js';
import { freeze, mounted, newFilesystem, stallableFile } from '../../support/filesystems.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needsRoot } from '../../support/needs.js';
import { KIB, loopDevice, MIB, scratchFile, seededBytes } from '../../support/scratch.js';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Serves `sick` paths and a healthy file on one worker. */
async function serveBeside(t, sick, args = []) {
  const sources = [...sick.map((path, index) => `${index}=${path}`), `healthy=${await scratchFile(t, MIB)}`];
  const { socket } = await serve(t, [...sources, '--workers=1', ...args]);
  const open = (name) => NbdClient.open(t, socket, { name: String(name) });
  const healthy = await open('healthy');
  const assertHealthyAnswers = async () => {
    // Gives the stalled requests the time to arrive first.
    await sleep(300);
    await healthy.write(0, Buffer.from('alive'));
    await healthy.zero(64 * KIB, 64 * KIB);
    await healthy.flush();
    assert.deepEqual((await healthy.status(0, MIB)).at(-1)[1], 3);
    assert.equal(String(await healthy.read(0, 5)), 'alive');
  };
  return { clients: await Promise.all(sick.map((_, index) => open(index))), assertHealthyAnswers };
}

async function overlayOn(t, folder) {
  const [lower, upper, work] = ['lower', 'upper', 'work'].map((name) => join(folder, name));
  for (const each of [lower, upper, work]) mkdirSync(each);
  return mounted(t, '-t', 'overlay', '-o', `lowerdir=${lower},upperdir=${upper},workdir=${work}`, 'none');
}

describe('a stalled disk', { ...needsRoot(), concurrency: true, timeout: 300_000 }, () => {
  for (const [type, args, isOverlaid] of [['ext4', ['--direct']], ['xfs'], ['btrfs'], ['ext4', [], true]]) {
    const name = [isOverlaid ? `overlayfs on ${type}` : type, ...(args ?? [])].join(' ');
    test(`frozen ${name} holds up only the changes to its own files`, async (t) => {
      const filesystem = await newFilesystem(t, type);
      const folder = isOverlaid ? await overlayOn(t, filesystem) : filesystem;
      // More than the workers that the kernel gives io_uring on a small host.
      const paths = times(12, (index) => join(folder, `disk${index}`));
      for (const path of paths) writeFileSync(path, Buffer.alloc(MIB, 1));
      const { clients, assertHealthyAnswers } = await serveBeside(t, paths, args);
      const thaw = await freeze(t, filesystem);
      let answered = 0;
      const changes = clients.flatMap((client) => [
        ...times(32, (index) => client.write(index * 4096, Buffer.alloc(4096, 2))),
        ...times(32, (index) => client.zero((32 + index) * 4096, 4096)),
      ]);
      for (const change of changes) change.then(() => answered++);
      await assertHealthyAnswers();
      assert.equal(answered, 0);
      await thaw();
      await Promise.all(changes);
      assert.deepEqual(await clients[0].read(0, 256 * KIB), Buffer.alloc(256 * KIB).fill(2, 0, 128 * KIB));
    });
  }

  test('reads that miss the cache hold up nobody, though they fill the queue of the disk', async (t) => {
    const backing = await scratchFile(t, 128 * MIB);
    const content = seededBytes('cold', 32 * MIB);
    const seed = join(backing, '../seed');
    mkdirSync(seed);
    writeFileSync(join(seed, 'disk'), content);
    await run('mkfs.ext4', ['-q', '-d', seed, backing]);
    const fuse = await stallableFile(t, backing);
    const folder = await mounted(t, await loopDevice(t, fuse.path));
    const { clients, assertHealthyAnswers } = await serveBeside(t, [join(folder, 'disk')]);
    fuse.stall();
    const offsets = times(500, (index) => ((index * 7919) % 500) * 64 * KIB + 8192);
    const reads = offsets.map((offset) => clients[0].read(offset, 4096));
    await assertHealthyAnswers();
    fuse.resume();
    assert.deepEqual(
      await Promise.all(reads),
      offsets.map((offset) => content.subarray(offset, offset + 4096)),
    );
  });

  test('stalled FUSE holds up only its own requests', async (t) => {
    const fuse = await stallableFile(t, await scratchFile(t, 16 * MIB));
    const { clients, assertHealthyAnswers } = await serveBeside(t, [fuse.path]);
    const [client] = clients;
    await client.read(0, MIB);
    fuse.stall();
    const requests = [
      ...times(200, (index) => client.read(index * 64 * KIB, 64 * KIB)),
      ...times(50, (index) => client.write(index * 4096, Buffer.alloc(4096, 1))),
      client.status(0, MIB),
      client.flush(),
    ];
    await assertHealthyAnswers();
    fuse.resume();
    await Promise.all(requests);
  });

  test('opening it, and asking its folder, fail and name it', async (t) => {
    const fuse = await stallableFile(t, await scratchFile(t, MIB));
    const pool = openPool({ backend: 'dir', path: fuse.folder });
    fuse.stall();
    const named = new RegExp(`${fuse.folder}\\S* does not answer`);
    await Promise.all([
      assert.rejects(openLocal({ kind: 'local', path: fuse.path, readOnly: false }), named),
      assert.rejects(pool.members(), named),
    ]);
    fuse.resume();
    // The open that was given up on lets go of its locks.
    await (await openLocal({ kind: 'local', path: fuse.path, readOnly: false })).close();
  });
});
