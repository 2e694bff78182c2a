/** The commands that copy. Each may fail, if it says why; one that exits with 0 must have made an exact copy. */
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, watch, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { BLOCKGATE } from '../../../scripts/lib/run.js';

function startCommand({ trial, images, cluster }, args, key) {
  trial.signal.throwIfAborted();
  const options = { env: { ...process.env, ...cluster.env } };
  const running = promisify(execFile)(process.execPath, [BLOCKGATE, ...args, ...images.flagsFor(key)], options);
  const ended = running.then(
    ({ stderr }) => ({ status: 0, stderr }),
    ({ signal, code, stderr }) => ({ status: signal ?? code, stderr }),
  );
  // The `signal` option would send SIGTERM, which a suspended command does not act on.
  const kill = () => running.child.kill('SIGKILL');
  trial.signal.addEventListener('abort', kill);
  return { child: running.child, ended: ended.finally(() => trial.signal.removeEventListener('abort', kill)) };
}

/** Whether a command has succeeded. If not, it must have failed in order. */
export function judgeExit(label, { status, stderr }) {
  assert.ok(
    status === 0 || (status === 1 && /^blockgate: /m.test(stderr)),
    `${label} ended with ${status}:\n${stderr}`,
  );
  return status === 0;
}

/** Resolves to the lookup that judges the copy, or to undefined if the command has failed. */
async function runCopy(world, { name, key, args, meanwhile }) {
  const { trial, names } = world;
  const label = `${args.join(' ')} (${key})`;
  const { result, lookup } = await names.lookUp(name, async () => {
    const command = startCommand(world, args, key);
    await meanwhile?.(command);
    return trial.inTime(label, command.ended);
  });
  trial.note(`${label} ended with ${result.status} ${result.stderr}`);
  return judgeExit(label, result) ? lookup : undefined;
}

/** Suspends a download as it first touches its folder, when it has the volume open, and for as long as `work` runs. */
async function suspendFor(trial, work, { child, ended }, folder) {
  const watcher = watch(folder);
  await Promise.race([once(watcher, 'change'), ended]);
  if (child.kill('SIGSTOP')) trial.count('downloads with a change in their midst');
  watcher.close();
  await work();
  child.kill('SIGCONT');
}

/** Downloads `name`, whole or onto a copy of the snapshot `from`. Resolves to whether that succeeded. */
export async function download(world, name, { key, from, suspendedFor }) {
  const folder = mkdtempSync(join(world.folder, 'copy-'));
  const path = join(folder, 'copy.img');
  if (from) writeFileSync(path, from.content);
  const args = ['vol', 'download', `rbd:rbd/${name}`, path, ...(from ? ['--from', from.name] : [])];
  const meanwhile = suspendedFor && ((command) => suspendFor(world.trial, suspendedFor, command, folder));
  const lookup = await runCopy(world, { name, key, args, meanwhile });
  lookup?.judgeCopy(readFileSync(path));
  rmSync(folder, { recursive: true });
  if (lookup) world.trial.count(from ? 'exact increments' : 'exact downloads');
  return lookup !== undefined;
}

/** Clones `name`. Resolves to the name of the clone, which the caller must remove, or to undefined if that failed. */
export async function clone(world, name, { sharesBlocks }) {
  const { images, trial } = world;
  const target = images.newName('clone');
  const args = ['vol', 'clone', `rbd:rbd/${name}`, `rbd:rbd/${target}`, ...(sharesBlocks ? [] : ['--copy'])];
  const lookup = await runCopy(world, { name, key: 'watching', args });
  if (lookup === undefined) return undefined;
  lookup.judgeCopy(await images.export(target));
  trial.count(sharesBlocks ? 'exact clones' : 'exact clones with --copy');
  return target;
}
