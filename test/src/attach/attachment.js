/** Runs `attach` in this process, against real servers and a fake kernel. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { attach } from '#dist/src/attach/attach.js';
import { listDevices } from '#dist/src/attach/device-status.js';
import { RunFolder } from '#dist/src/attach/run-folder.js';
import { parseNbdUri } from '#dist/src/sources/remote/nbd-uri.js';
import { eventually } from '../../../scripts/lib/run.js';
import { defer, scratchFolder } from '../../support/scratch.js';
import { FakeKernel } from './fake-kernel.js';

export const uriOf = (socket) => `nbd+unix:///?socket=${socket}`;
export const socketPath = (t) => join(scratchFolder(t), 'nbd.sock');

export function fakeHost(t) {
  const host = { kernel: new FakeKernel(), folder: new RunFolder(scratchFolder(t)) };
  defer(t, () => {
    for (const device of host.kernel.devices) device?.disconnect();
  });
  return host;
}

/** Resolves once it is ready. Its `ended` resolves to the error with which it ends, if any. */
export async function startAttach(t, uris, { host = fakeHost(t), ...options } = {}) {
  const stopping = new AbortController();
  const routes = uris.map((label) => ({ label, nbd: parseNbdUri(label) }));
  const defaults = { giveUpAfterS: 120, readOnly: false, waits: false, followsGrowth: false };
  const plan = { ...defaults, targetsKey: uris.join(), openRoutes: async () => routes, ...options };
  let ended;
  const stop = () => {
    stopping.abort();
    return ended;
  };
  defer(t, stop);
  const path = await new Promise((resolve, reject) => {
    ended = attach(host, plan, stopping.signal, resolve).catch((error) => error);
    ended.then(reject);
  });
  const status = () => listDevices(host).find(({ device }) => device === path);
  return {
    ...{ host, path, ended, stop, status },
    device: host.kernel.devices[path.slice('/dev/nbd'.length)],
    untilProblem: (pattern) => eventually(`${pattern}`, () => status().problems.some((each) => pattern.test(each))),
  };
}

/** A second way to a server. Once frozen, it passes nothing on and closes nothing. */
export async function startDetour(t, socket) {
  const detour = { socket: socketPath(t), isFrozen: false };
  const ends = [];
  const server = createServer((near) => {
    const far = connect(socket);
    ends.push(near, far);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on('data', (chunk) => detour.isFrozen || to.write(chunk)).on('error', () => {});
      from.on('close', () => detour.isFrozen || to.destroy());
    }
  });
  await once(server.listen(detour.socket), 'listening');
  defer(t, () => {
    for (const end of ends) end.destroy();
    server.close();
  });
  return detour;
}

const OTHER_SERVERS = {
  nbdkit: (socket, pidFile, disk, description) => [
    ...['--foreground', '--unix', socket, '--pidfile', pidFile, '--filter=exportname'],
    ...['file', disk, `exportdesc=fixed:${description}`],
  ],
  'qemu-nbd': (socket, pidFile, disk, description) => [
    ...['--socket', socket, '--pid-file', pidFile, '--persistent', '--shared=4'],
    ...['--format=raw', '--description', description, disk],
  ],
};

/** Resolves to the function that kills it. */
export async function startOtherServer(t, program, socket, disk, description = 'one') {
  const pidFile = join(scratchFolder(t), 'pid');
  rmSync(socket, { force: true });
  const child = spawn(program, OTHER_SERVERS[program](socket, pidFile, disk, description), { stdio: 'ignore' });
  const exited = once(child, 'exit');
  const kill = () => child.kill('SIGKILL') && exited;
  defer(t, kill);
  await eventually(program, () => existsSync(pidFile) && existsSync(socket));
  return kill;
}
