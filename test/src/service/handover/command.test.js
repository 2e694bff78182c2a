import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { attemptBlockgate, BLOCKGATE, blockgate, eventually } from '../../../../scripts/lib/run.js';
import { NbdClient } from '../../../support/nbd-client.js';
import { needsPrograms } from '../../../support/needs.js';
import { defer } from '../../../support/scratch.js';
import { folderWithDisks } from '../../../support/service.js';

const MANAGER = `
import socket, sys
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind(sys.argv[1])
while True: print(manager.recv(4096).decode(), flush=True)`;

function start(t, program, args) {
  const running = Object.assign(spawn(program, args), { output: '' });
  for (const stream of [running.stdout, running.stderr]) stream.on('data', (chunk) => (running.output += chunk));
  defer(t, () => running.kill());
  return running;
}

test(
  '`replace` has a socket-activated service start its successor, and tells the manager',
  needsPrograms('systemd-socket-activate', '/usr/bin/python3'),
  async (t) => {
    const folder = folderWithDisks(t, ['a']);
    const [socket, notify, config] = ['nbd.sock', 'notify', 'c.yaml'].map((name) => join(folder, name));
    const env = { BLOCKGATE_STATE_DIR: folder };
    assert.match((await attemptBlockgate(['replace'], { env })).stderr, /no gateway is running/);
    writeFileSync(config, 'exports: {a: a.img}');
    const manager = start(t, '/usr/bin/python3', ['-c', MANAGER, notify]);
    const settings = [`-l${socket}`, `-EBLOCKGATE_STATE_DIR=${folder}`, `-ENOTIFY_SOCKET=${notify}`];
    const first = start(t, 'systemd-socket-activate', [
      ...settings,
      process.execPath,
      BLOCKGATE,
      'serve',
      '--config',
      config,
    ]);
    const [firstExit, lastExit] = [once(first, 'exit'), once(first, 'close')];
    await eventually('the sockets', () => existsSync(notify) && /nbd\.sock as 3/.test(first.output));
    const client = await NbdClient.open(t, socket);
    await client.write(0, Buffer.from('hello'));
    await eventually('the gateway', () => manager.output.includes('READY=1'));

    writeFileSync(config, 'exprots: {}');
    const refused = await attemptBlockgate(['replace'], { env });
    assert.equal(refused.status, 1);
    assert.match(refused.stderr, /was not replaced: the new process has ended: .*exprots: unknown key/);

    writeFileSync(config, 'exports: {a: a.img}');
    const [pid, oldPid] = (await blockgate(['replace', first.pid], { env })).match(/\d+/g).map(Number);
    defer(t, () => existsSync(`/proc/${pid}`) && process.kill(pid));
    assert.equal(oldPid, first.pid);
    assert.deepEqual(await firstExit, [0, null]);
    await eventually('the new main process', () => manager.output.includes(`MAINPID=${pid}\n`));
    assert.doesNotMatch(manager.output, /STOPPING/);
    await eventually('the successor', () => first.output.match(/"msg":"ready"/g).length === 2);
    process.kill(pid, 'SIGHUP');
    await eventually('the reload', () => first.output.includes('"reloaded"'));
    for (const each of [client, await NbdClient.open(t, socket)]) assert.equal(`${await each.read(0, 5)}`, 'hello');
    process.kill(pid);
    await lastExit;
    assert.ok(existsSync(socket), "the socket is the manager's");
  },
);
