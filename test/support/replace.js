/** Replacing a gateway, and killing its successor on the way. */
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually, ROOT } from '../../scripts/lib/run.js';
import { launchBlockgate, startBlockgate } from './gateway.js';

const isRunning = ({ child }) => child.exitCode === null && child.signalCode === null;
const isStopped = (running) =>
  !isRunning(running) || /\) [TZ] /.test(readFileSync(`/proc/${running.child.pid}/stat`, 'utf8'));

/** The lines that a gateway has logged with a message that matches. */
export function logged({ log }, pattern) {
  const lines = log.split('\n').slice(0, -1);
  return lines.flatMap((line) => (line.startsWith('{') ? JSON.parse(line) : [])).filter(({ msg }) => pattern.test(msg));
}

/** Resolves to the successor, once `old` has ended in order. `pauseMs` is what that has measured. */
export async function replace(t, old, args, options) {
  const successor = await startBlockgate(t, ['serve', '--replace', ...args], options);
  return Object.assign(successor, await requireReplaced(old));
}

export async function requireReplaced(old) {
  assert.equal(await old.exited, 0, old.log);
  return { pauseMs: logged(old, /^replaced by/)[0].pauseMs };
}

function answers(socketPath) {
  return new Promise((resolve) => {
    get({ socketPath, path: '/nothing', agent: false }, (response) => resolve(Boolean(response.resume()))).on(
      'error',
      () => resolve(false),
    );
  });
}

/** The socket on which it answers `blockgate status`. It closes that the moment that it is replaced. */
function controlSocketOf({ child }) {
  const rows = readFileSync('/proc/net/unix', 'utf8')
    .split('\n')
    .map((line) => line.split(/ +/));
  const inodes = readdirSync(`/proc/${child.pid}/fdinfo`).map((fd) => inodeOf(child.pid, fd));
  return rows.find(([, , , , , , inode, path]) => path?.includes('/control/') && inodes.includes(inode))[7];
}

function inodeOf(pid, fd) {
  try {
    return /^ino:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'utf8'))?.[1];
  } catch {
    return undefined;
  }
}

/** Starts a successor, and resolves to it once `old` has begun to deal with it, or it has ended. */
export async function beginReplacing(t, old, args, options) {
  old.controlSocket ??= controlSocketOf(old);
  const successor = launchBlockgate(t, ['serve', '--replace', ...args], options);
  const greeting = `process ${successor.child.pid} is getting ready`;
  while (!old.log.includes(greeting) && isRunning(successor)) await sleep(2);
  return successor;
}

/** Kills a successor unless it is past the point of no return, where that is a crash like any other. True if it did. */
export async function killUnlessCommitted(old, successor) {
  successor.child.kill('SIGSTOP');
  await eventually('the successor to stop', () => isStopped(successor));
  // By its second answer, the old one has acted on all that was sent to it.
  const isInTime = (await answers(old.controlSocket)) && (await answers(old.controlSocket));
  successor.child.kill(isInTime ? 'SIGKILL' : 'SIGCONT');
  return isInTime;
}

/** Starts a successor, to be killed when `moment` resolves. Resolves to the gateway that serves then, with `pauseMs`. */
export async function replaceOrKill(t, old, args, { moment }) {
  const failures = logged(old, /^not replaced/).length;
  const successor = await beginReplacing(t, old, args);
  await moment();
  if (await killUnlessCommitted(old, successor)) {
    const { pauseMs } = await eventually('the old gateway to go on', () => logged(old, /^not replaced/)[failures]);
    return Object.assign(old, { pauseMs });
  }
  await successor.waitForLog(/"msg":"ready"/);
  return Object.assign(successor, await requireReplaced(old));
}

/** Options for a successor that sends itself `signal` just before the message of that `kind`. */
export function interruptedAt(kind, signal = 'SIGKILL') {
  const nodeArgs = ['--require', join(ROOT, 'test/support/interrupt-handover.cjs')];
  return { nodeArgs, env: { HANDOVER_MESSAGE: kind, HANDOVER_SIGNAL: signal } };
}

/** Has a successor die at the last moment at which `old` can go on. */
export async function dieBeforeCommit(t, old, args) {
  const failures = logged(old, /^not replaced/).length;
  const successor = launchBlockgate(t, ['serve', '--replace', ...args], interruptedAt('commit'));
  assert.equal(await successor.exited, 'SIGKILL', successor.log);
  await eventually('the old gateway to go on', () => logged(old, /^not replaced/)[failures]);
}

/** Resolves to a successor that has everything, and is stopped at the last moment before it would serve. */
export async function stopBeforeCommit(t, args) {
  const successor = launchBlockgate(t, ['serve', '--replace', ...args], interruptedAt('commit', 'SIGSTOP'));
  await untilStopped(successor);
  return successor;
}

export async function untilStopped(successor) {
  await eventually('the successor to stop', () => isStopped(successor));
  assert.ok(isRunning(successor), successor.log);
}
