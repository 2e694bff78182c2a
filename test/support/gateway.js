import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { BLOCKGATE, eventually } from '../../scripts/lib/run.js';
import { defer, scratchFolder } from './scratch.js';

// The gateways of one test file know each other as predecessors, and leave nothing in the home folder or in memory.
for (const [variable, parent] of Object.entries({ BLOCKGATE_STATE_DIR: tmpdir(), BLOCKGATE_JOURNAL_DIR: '/dev/shm' })) {
  const folder = mkdtempSync(join(parent, 'blockgate-state-'));
  process.env[variable] = folder;
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
}

/** Starts a command that stays in the foreground. It ends with the test. */
export function launchBlockgate(t, args, { env, nodeArgs = [] } = {}) {
  const child = spawn(process.execPath, [...nodeArgs, BLOCKGATE, ...args.map(String)], {
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const exited = once(child, 'close').then(([code, signal]) => code ?? signal);
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  let isEndExpected = false;
  const running = {
    child,
    exited,
    log: '',
    async waitForLog(pattern) {
      await eventually(`${pattern} in the log`, () => pattern.test(running.log) || !isRunning());
      if (!pattern.test(running.log)) await exited;
      assert.match(running.log, pattern);
    },
    /** Resolves to the exit status. */
    kill(signal) {
      child.kill(signal);
      return exited;
    },
    /** Resolves to the exit status of one that is meant to fail. */
    failure() {
      isEndExpected = true;
      return exited;
    },
    async stop() {
      assert.equal(await running.kill('SIGTERM'), 0, running.log);
    },
  };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      running.log += chunk;
    });
  }
  defer(t, async () => {
    if (!isRunning()) {
      if (!isEndExpected && !child.killed && child.signalCode !== 'SIGKILL' && child.exitCode !== 0)
        console.error(`blockgate ended with ${await exited}:\n${running.log}`);
      return;
    }
    const timer = setTimeout(() => child.kill('SIGKILL'), 30_000);
    child.kill('SIGCONT');
    await running.kill('SIGTERM');
    clearTimeout(timer);
  });
  return running;
}

/** Like `launchBlockgate`, and resolves once it logs "ready". */
export async function startBlockgate(t, args, options) {
  const running = launchBlockgate(t, args, options);
  await running.waitForLog(/"msg":"ready"/);
  return running;
}

/** Runs `blockgate serve` on a Unix socket. */
export async function serve(t, args, { socket = join(scratchFolder(t), 'nbd.sock'), ...options } = {}) {
  const running = await startBlockgate(t, ['serve', ...args, '--socket', socket], options);
  const uri = (name = '') => `nbd+unix:///${encodeURIComponent(name)}?socket=${socket}`;
  return Object.assign(running, { socket, uri });
}
