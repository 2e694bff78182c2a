/** No flush succeeds over a lost write. The simulation tries far more orders of events; here the parts are real. */
import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, rmSync, statfsSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { openRbd } from '#dist/gateway/backends/rbd/open-rbd.js';
import { attempt, attemptBlockgate, blockgate, eventually, ROOT, run } from '../../scripts/lib/run.js';
import { ceph, cloneImage, createImage, exportImage, rbd } from '../support/ceph.js';
import { serve } from '../support/gateway.js';
import { NbdClient } from '../support/nbd-client.js';
import { Wire } from '../support/nbd-wire.js';
import { needsCeph, needsRoot } from '../support/needs.js';
import { page, textAt, textOf } from '../support/pages.js';
import { anotherHost, lockOwner } from '../support/rbd-fixtures.js';
import { defer, MIB, scratchFile, scratchFolder, seededBytes } from '../support/scratch.js';

/** An image, and a host with a tmpfs of its own. */
class Site {
  static async make(t, tmpfsSize = '16M') {
    const tmpfs = scratchFolder(t);
    await run('mount', ['-t', 'tmpfs', '-o', `size=${tmpfsSize}`, 'tmpfs', tmpfs]);
    defer(t, () => run('umount', ['--lazy', tmpfs]));
    const image = await createImage(t, '8M');
    return Object.assign(new Site(), { t, tmpfs, image, folder: join(tmpfs, 'blockgate-0') });
  }

  get env() {
    return { BLOCKGATE_JOURNAL_DIR: this.tmpfs };
  }

  get journals() {
    return readdirSync(this.folder).map((name) => join(this.folder, name));
  }

  /** Resolves to a gateway with a `client`. */
  async serve(args = [], { env, nodeArgs } = {}) {
    const options = { env: { ...this.env, ...env }, nodeArgs };
    const gateway = await serve(this.t, [`rbd:${this.image}`, '--cache-mode=writeback', ...args], options);
    return Object.assign(gateway, { client: await NbdClient.open(this.t, gateway.socket) });
  }

  /** Kills a gateway that has saved "old" and answered "new". It cannot save that, however slow the host is. */
  async killWithUnsavedWrite() {
    const gateway = await this.serve([], { nodeArgs: preload('hold-write-back.js') });
    await gateway.client.write(0, page('old'));
    await gateway.client.flush();
    await gateway.client.write(0, page('new'));
    await gateway.kill('SIGKILL');
  }

  async mark() {
    const { stdout } = await attempt('rbd', ['image-meta', 'get', this.image, 'blockgate.write-back']);
    return stdout === '' ? undefined : JSON.parse(stdout);
  }
}

const preload = (name) => ['--import', join(ROOT, 'test/support', name)];

async function epochOf(spec) {
  const [pool, image] = spec.split('/');
  const epochs = [];
  const target = { kind: 'rbd', ceph: {}, pool, namespace: '', image, readOnly: true };
  await (await openRbd(target, { onEpoch: (epoch) => epochs.push(epoch) })).close();
  assert.equal(epochs.length, 1);
  return epochs[0];
}

async function assertReportsLoss({ client, log }, reason) {
  assert.match(log, reason);
  await assert.rejects(client.flush(), { error: Wire.EIO });
  await client.flush();
}

const writeWithStockClient = (image) =>
  rbd(['bench', '--io-type=write', '--io-size=4K', '--io-total=4K', '--io-threads=1', image]);

describe('write-back', { ...needsCeph(), ...needsRoot(), concurrency: 3 }, () => {
  test('answered writes outlast a reader and a kill during their replay, and land in any cache mode', async (t) => {
    const site = await Site.make(t);
    await site.killWithUnsavedWrite();
    const copy = join(scratchFolder(t), 'copy');
    const download = await attemptBlockgate(['vol', 'download', `rbd:${site.image}`, copy], { env: site.env });
    assert.match(download.stderr, /may lack writes that a gateway has answered/);
    assert.equal(textOf(readFileSync(copy)), 'old');
    await assert.rejects(site.serve([], { nodeArgs: preload('meddle-with-heir.js'), env: { MEDDLE: 'die' } }));

    const heir = await site.serve(['--cache-mode=off']);
    assert.match(heir.log, /replayed 4096 bytes/);
    assert.equal(textOf(await exportImage(site.image)), 'new');
    await heir.client.flush();
    assert.deepEqual([site.journals, await site.mark(), await epochOf(site.image)], [[], undefined, '']);
  });

  test('another host fails the first flush, even after a command, a stop and a kill; a clone does not', async (t) => {
    const site = await Site.make(t);
    await site.killWithUnsavedWrite();
    const first = await site.serve(['--takeover'], anotherHost(t));
    assert.match(first.log, /may have lost writes .* as on another host or after a reboot/);
    const epoch = await epochOf(site.image);
    assert.notEqual(epoch, '');
    await first.stop();
    const clone = await cloneImage(t, site.image, 'snapshot');
    assert.equal(await epochOf(clone), '');
    const upload = ['vol', 'upload', `rbd:${site.image}`, await scratchFile(t, 4096, [[0, page('uploaded')]])];
    assert.equal((await attemptBlockgate(upload, { env: site.env })).status, 0);
    await (await site.serve(['--cache-mode=writethrough'])).kill('SIGKILL');

    const last = await site.serve(['--cache-mode=off']);
    await assertReportsLoss(last, /the next flush .* will fail/);
    assert.equal(await textAt(last.client), 'uploaded');
    assert.deepEqual([(await site.mark()).owesReport, await epochOf(site.image), site.journals], [false, epoch, []]);
  });

  for (const [when, arrange] of Object.entries({
    async 'before the restart'(site) {
      const { id, locker } = await lockOwner(site.image);
      await rbd(['lock', 'rm', site.image, id, locker]);
      await writeWithStockClient(site.image);
    },
    "between the breaking of the lock and the heir's own": (site) => ({
      nodeArgs: preload('meddle-with-heir.js'),
      env: { MEDDLE: site.image },
    }),
  })) {
    test(`nothing is replayed over a stock client that came and went ${when}`, async (t) => {
      const site = await Site.make(t);
      await site.killWithUnsavedWrite();
      const heir = await site.serve([], await arrange(site));
      assert.ok(!['old', 'new'].includes(await textAt(heir.client)), "the stock client's write stays");
      await assertReportsLoss(heir, /another client may have held the image since/);
    });
  }

  test('a snapshot that is taken after a kill has the answered writes, and so has the image', async (t) => {
    const site = await Site.make(t);
    await site.killWithUnsavedWrite();
    await blockgate(['snap', 'create', `rbd:${site.image}@after`], { env: site.env });
    assert.equal(textOf(await exportImage(`${site.image}@after`)), 'new');
    const { client } = await site.serve();
    assert.equal(await textAt(client), 'new');
    await client.flush();
  });

  test('writes off the grid of pages are replayed without touching the bytes around them', async (t) => {
    const site = await Site.make(t);
    const expected = seededBytes('old', 8 * 4096);
    const gateway = await site.serve();
    await gateway.client.write(0, expected);
    await gateway.stop();
    const killed = await site.serve([], { nodeArgs: preload('hold-write-back.js') });
    for (const [offset, length] of [
      [3584, 8192],
      [11_776, 100],
      [5 * 4096 + 1, 7],
      [5 * 4096 + 2000, 9],
      [7 * 4096, 512],
    ]) {
      await killed.client.write(
        offset,
        expected.fill(offset, offset, offset + length).subarray(offset, offset + length),
      );
    }
    await killed.kill('SIGKILL');
    const heir = await site.serve();
    assert.match(heir.log, /replayed 12900 bytes/);
    assert.ok((await exportImage(site.image)).subarray(0, expected.length).equals(expected));
  });

  test('a resize after a kill replays first; on another host it cannot, and says so', async (t) => {
    const site = await Site.make(t);
    const resize = (size, env) => attemptBlockgate(['vol', 'resize', `rbd:${site.image}`, size], { env });
    await site.killWithUnsavedWrite();
    assert.doesNotMatch((await resize('12M', site.env)).stderr, /may lack/);
    assert.equal(textOf(await exportImage(site.image)), 'new');
    await site.killWithUnsavedWrite();
    // Ceph would keep the dead gateway's watch, and with it its lock, for 30 s.
    await ceph(['osd', 'blocklist', 'add', (await lockOwner(site.image)).address]);
    const { status, stderr } = await resize('16M', anotherHost(t).env);
    assert.equal(status, 0, stderr);
    assert.match(stderr, /may lack writes .* can no longer be replayed/);
  });

  test('once its journal is removed, a gateway says so and answers only what Ceph has', async (t) => {
    const site = await Site.make(t);
    const gateway = await site.serve([], { nodeArgs: preload('hold-write-back.js') });
    rmSync(site.folder, { recursive: true });
    await gateway.waitForLog(/the journal of .* was removed/);
    await gateway.client.write(0, page('saved'));
    await gateway.kill('SIGKILL');
    assert.equal(textOf(await exportImage(site.image)), 'saved');
  });

  test('a damaged journal is not replayed', async (t) => {
    const site = await Site.make(t);
    await site.killWithUnsavedWrite();
    const bytes = readFileSync(site.journals[0]);
    bytes.write('bad', bytes.indexOf('new '));
    writeFileSync(site.journals[0], bytes);
    const heir = await site.serve();
    assert.equal(await textAt(heir.client), 'old');
    await assertReportsLoss(heir, /its slot \d+ is damaged/);
  });

  test('a gateway that has been clean for a while holds no memory and leaves no mark; old journals go', async (t) => {
    const site = await Site.make(t);
    mkdirSync(site.folder, { mode: 0o700 });
    const [forgotten, recent] = ['forgotten', 'recent'].map((name) => join(site.folder, name));
    for (const path of [forgotten, recent]) writeFileSync(path, '');
    utimesSync(forgotten, 0, 0);
    const gateway = await site.serve([], { nodeArgs: preload('hurry-marks.js') });
    assert.ok(site.journals.includes(recent) && !site.journals.includes(forgotten));
    await gateway.client.write(0, Buffer.concat([page('saved')], 2 * MIB));
    await eventually('the journal to shrink', () => site.journals.every((path) => statSync(path).size <= 4096));
    await eventually('the mark to go', async () => (await site.mark()) === undefined);
    await gateway.kill('SIGKILL');
    const { client } = await site.serve(['--takeover'], anotherHost(t));
    await client.flush();
    assert.equal(await textAt(client), 'saved');
  });

  test('a tmpfs that fills up, or is full, slows writes down and loses none', async (t) => {
    const site = await Site.make(t, '1M');
    const content = seededBytes('full', 4 * MIB);
    const gateway = await site.serve();
    await gateway.client.write(0, content.subarray(0, 2 * MIB));
    for (let at = 2 * MIB; at < content.length; at += 60_000) {
      await gateway.client.write(at, content.subarray(at, at + 60_000));
    }
    await gateway.kill('SIGKILL');
    assert.match(gateway.log, /cannot let the journal .* grow .*ENOSPC/);
    writeFileSync(
      join(site.tmpfs, 'filler'),
      Buffer.alloc(statfsSync(site.tmpfs).bavail * statfsSync(site.tmpfs).bsize),
    );

    const heir = await site.serve();
    assert.match(heir.log, /is served in writethrough, for want of a journal: .*ENOSPC/);
    await heir.client.write(4 * MIB, page('through'));
    const image = await exportImage(site.image);
    assert.ok(image.subarray(0, 4 * MIB).equals(content));
    assert.equal(textOf(image.subarray(4 * MIB)), 'through');
    await heir.client.flush();
  });

  test('a gateway that was blocklisted, but not succeeded, gets its own writes back', async (t) => {
    const site = await Site.make(t);
    const gateway = await site.serve([], { nodeArgs: preload('hold-write-back.js') });
    await gateway.client.write(0, page('answered'));
    await ceph(['osd', 'blocklist', 'add', (await lockOwner(site.image)).address]);
    await eventually('the fence', () => gateway.client.read(0, 4096).then(() => false, Boolean));
    await gateway.waitForLog(/was fenced from/);
    const fresh = await NbdClient.open(t, gateway.socket);
    assert.equal(await textAt(fresh), 'answered');
    await fresh.flush();
  });
});
