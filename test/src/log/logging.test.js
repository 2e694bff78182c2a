import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { BLOCKGATE, eventually } from '../../../scripts/lib/run.js';
import { NbdClient } from '../../support/nbd-client.js';
import { goData, Opt } from '../../support/nbd-wire.js';
import { needsRoot } from '../../support/needs.js';
import { defer } from '../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../support/service.js';
import { smallFilesystem } from '../../support/small-filesystem.js';

const FLOOD_LINES = 500;

/** Makes the gateway log two megabytes of refusals. */
async function flood(t, socket) {
  const client = await NbdClient.greet(t, socket);
  for (let count = 0; count < FLOOD_LINES; count++) await client.option(Opt.GO, goData(`${count}`.padEnd(4000, '.')));
}

async function serveLoggingTo(t, path) {
  const [cwd, fd] = [folderWithDisks(t, ['a']), openSync(path, 'w')];
  const env = { ...process.env, BLOCKGATE_STATE_DIR: cwd };
  const child = spawn(process.execPath, [BLOCKGATE, 'serve', 'a.img', '--socket', 's'], {
    cwd,
    env,
    stdio: ['ignore', fd, fd],
  });
  closeSync(fd);
  defer(t, () => child.kill('SIGKILL'));
  const exited = once(child, 'exit').then(([code]) => code);
  await eventually('the start', () => readFileSync(path, 'utf8').includes('"ready"'));
  return { socket: join(cwd, 's'), stop: () => child.kill('SIGTERM') && exited };
}

describe('the log', { concurrency: true }, () => {
  test('loses lines while nobody reads it, and counts each of them', async (t) => {
    const gateway = await serveConfig(t, folderWithDisks(t, ['a']), { exports: { a: 'a.img' } });
    gateway.child.stderr.pause();
    defer(t, () => gateway.child.stderr.resume());
    await flood(t, gateway.socket);
    const lost = Number(
      /^blockgate_log_lines_lost_total (\d+)/m.exec(await (await gateway.fetch('/metrics')).text())[1],
    );
    assert.match(JSON.stringify(await gateway.json('/health')), new RegExp(`the log has lost ${lost} lines`));
    gateway.child.stderr.resume();
    await gateway.waitForLog(/lines of the log were lost/);
    await gateway.stop();
    const lines = gateway.log.trim().split('\n').map(JSON.parse);
    assert.equal(lines.find(({ lostLines }) => lostLines).lostLines, lost);
    assert.equal(lines.filter(({ msg }) => msg.startsWith('client refused')).length + lost, FLOOD_LINES);
    assert.ok(lines.some(({ msg }) => msg === 'stopping'));
  });

  test('does not hold up an exit while nobody reads it', async (t) => {
    const gateway = await serveConfig(t, folderWithDisks(t, ['a']), { exports: { a: 'a.img' } });
    gateway.child.stderr.pause();
    defer(t, () => gateway.child.stderr.resume());
    await flood(t, gateway.socket);
    gateway.child.kill('SIGTERM');
    assert.deepEqual(await once(gateway.child, 'exit'), [0, null]);
  });

  test('is complete in a file once the process has ended', async (t) => {
    const path = join(folderWithDisks(t, []), 'log');
    assert.equal(await (await serveLoggingTo(t, path)).stop(), 0);
    assert.match(readFileSync(path, 'utf8'), /"stopping"/);
  });

  test('holds up neither clients nor an exit from a frozen filesystem', needsRoot(), async (t) => {
    const disk = await smallFilesystem(t);
    const gateway = await serveLoggingTo(t, join(disk.folder, 'log'));
    await disk.freeze();
    await flood(t, gateway.socket);
    assert.deepEqual(await (await NbdClient.open(t, gateway.socket)).read(0, 4), Buffer.alloc(4));
    assert.equal(await gateway.stop(), 0);
  });
});
