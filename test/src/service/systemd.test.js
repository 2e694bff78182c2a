import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { attempt, BLOCKGATE, eventually, ROOT } from '../../../scripts/lib/run.js';
import { NbdClient } from '../../support/nbd-client.js';
import { needs, needsPrograms } from '../../support/needs.js';
import { defer } from '../../support/scratch.js';
import { folderWithDisks, serveConfig } from '../../support/service.js';

const needsSystemd = () => needs("systemd's tools", existsSync('/usr/bin/systemd-socket-activate'));

test(
  'socket activation serves the client that caused it, and the socket outlives reloads and the gateway',
  needsSystemd(),
  async (t) => {
    const folder = folderWithDisks(t, ['a']);
    const sockets = ['one.sock', 'two.sock'].map((name) => join(folder, name));
    writeFileSync(join(folder, 'c.yaml'), 'socket: one.sock\nexports: {a: a.img}');
    const command = [process.execPath, BLOCKGATE, 'serve', '--config', join(folder, 'c.yaml')];
    const child = spawn('systemd-socket-activate', [
      ...sockets.map((path) => `-l${path}`),
      '-EBLOCKGATE_STATE_DIR',
      ...command,
    ]);
    const exited = once(child, 'close');
    defer(t, () => child.kill() && exited);
    let log = '';
    child.stderr.on('data', (chunk) => (log += chunk));
    await eventually('the sockets', () => /two\.sock as 4/.test(log));

    await (await NbdClient.open(t, sockets[0])).write(0, Buffer.from('hello'));
    child.kill('SIGHUP');
    await eventually('the reload', () => log.includes('"reloaded"'));
    for (const socket of sockets) assert.equal(`${await (await NbdClient.open(t, socket)).read(0, 5)}`, 'hello');
    child.kill();
    assert.deepEqual(await exited, [0, null]);
    assert.ok(sockets.every(existsSync));
  },
);

test(
  'the service manager hears of readiness, a failed reload and the stop',
  needsPrograms('/usr/bin/python3'),
  async (t) => {
    const folder = folderWithDisks(t, ['a']);
    const path = join(folder, 'notify');
    const script = `
import socket, sys
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind(sys.argv[1])
while True: print(manager.recv(4096).decode(), flush=True)`;
    const manager = spawn('/usr/bin/python3', ['-c', script, path]);
    defer(t, () => manager.kill());
    let heard = '';
    manager.stdout.on('data', (chunk) => (heard += chunk));
    await eventually('the socket', () => existsSync(path));
    // These sockets were meant for another process.
    const env = { NOTIFY_SOCKET: path, LISTEN_FDS: '1', LISTEN_PID: '1' };
    const gateway = await serveConfig(t, folder, { exports: { a: 'a.img' } }, { env });
    await gateway.reload('nonsense');
    await gateway.stop();
    await eventually('the last message', () => heard.includes('STOPPING=1'));
    assert.match(heard, /^READY=1\nSTATUS=serving\nREADY=1\nSTATUS=reload failed.*\nSTOPPING=1\n/);
  },
);

test('systemd finds no fault in the units', needsSystemd(), async () => {
  const units = ['service', 'socket'].map((type) => join(ROOT, `packaging/blockgate.${type}`));
  const { status, stderr } = await attempt('systemd-analyze', ['verify', ...units]);
  assert.deepEqual([status, stderr.split('\n').filter((line) => line.includes('blockgate'))], [0, []]);
});
