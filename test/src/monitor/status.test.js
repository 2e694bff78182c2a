import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { test } from 'node:test';
import { attemptBlockgate, BLOCKGATE, blockgate } from '../../../scripts/lib/run.js';
import { serve } from '../../support/gateway.js';
import { NbdClient } from '../../support/nbd-client.js';
import { defer, KIB } from '../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../support/service.js';

test('status finds every gateway of this host by itself, and none that was killed', async (t) => {
  const folder = folderWithDisks(t, ['a', 'b']);
  const env = { BLOCKGATE_STATE_DIR: join(folder, 'state') };
  const control = join(folder, 'state/control');
  const first = await serve(t, [join(folder, 'a.img')], { env });
  const second = await serve(t, [`b\x1b[2J=${join(folder, 'b.img')}`, '--read-only'], { env });
  await NbdClient.open(t, first.socket);
  const text = await blockgate(['status'], { env });
  assert.match(text, new RegExp(`^Gateway ${first.child.pid} on ${first.socket}: `, 'm'));
  assert.match(text, /^a\.img +open +4 MiB +1 /m);
  assert.match(text, /^unix +- +a\.img +rw +no /m);
  assert.match(text, /^b\\x1b\[2J +open, ro +4 MiB +0 /m);
  assert.equal(statSync(control).mode & 0o777, 0o700);

  await second.kill('SIGKILL');
  const statuses = JSON.parse(await blockgate(['status', '--json'], { env }));
  assert.deepEqual(
    statuses.map(({ pid }) => pid),
    [first.child.pid],
  );
  await first.stop();
  const { status, stderr } = await attemptBlockgate(['status'], { env });
  assert.deepEqual([status, /found no running gateway/.test(stderr)], [1, true]);
  await (await serve(t, [join(folder, 'a.img')], { env })).stop();
  assert.deepEqual(readdirSync(control), []);
});

test('status --watch shows the throughput come and go, and ends with its reader', async (t) => {
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), { exports: { a: 'a.img' } });
  const client = await NbdClient.open(t, gateway.socket);
  const args = [BLOCKGATE, 'status', '--http', gateway.http, '--watch', '--json'];
  const watcher = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  defer(t, () => watcher.kill());
  let hasSeenTraffic = false;
  for await (const line of createInterface(watcher.stdout)) {
    const { readBytes, writtenBytes } = JSON.parse(line)[0].exports[0].perSecond;
    assert.equal(writtenBytes, 0);
    hasSeenTraffic ||= readBytes > 0;
    if (!hasSeenTraffic) await client.read(0, 64 * KIB);
    else if (readBytes === 0) break;
  }
  assert.ok(hasSeenTraffic);
  watcher.stdout.destroy();
  assert.deepEqual(await once(watcher, 'exit'), [0, null]);
});

test('status says so when the port is not that of a monitor', async (t) => {
  const gateway = await serveConfig(t, folderWithDisks(t, ['a']), { exports: { a: 'a.img' } });
  const { status, stderr } = await attemptBlockgate(['status', '--http', `127.0.0.1:${gateway.port}`]);
  assert.match(stderr, /^blockgate: .*Give the address of the gateway's --http\n$/);
  assert.equal(status, 1);
});

test('a gateway without a usable state folder still serves', async (t) => {
  const disk = join(folderWithDisks(t, ['a']), 'a.img');
  const gateway = await serve(t, [disk], { env: { BLOCKGATE_STATE_DIR: join(disk, 'state') } });
  assert.match(gateway.log, /status` will not find this gateway/);
  await (await NbdClient.open(t, gateway.socket)).read(0, 1);
});
