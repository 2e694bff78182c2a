/** Starts this program again, with this process's command line, environment and confinement. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Readable } from 'node:stream';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { PREDECESSOR_VARIABLE } from './predecessor.js';

/**
 * The shell only forks and ends, which makes the successor a child of the service manager. systemd does not wait for a
 * main process that was another's child when it was named, and would kill it at a stop before it has flushed.
 */
const ORPHAN = '"$@" & echo $! >&3';

export interface Respawned {
  pid: number;
  ended: Promise<unknown>;
}

/** A takeover is asked for once. */
function successorCommand(): string[] {
  const [, program = '', command = '', ...rest] = process.argv;
  const kept = rest.filter((argument) => argument !== '--replace' && argument !== '--takeover');
  return [process.execPath, ...process.execArgv, program, command, '--replace', ...kept];
}

/** `doorPath` is where the successor finds this process. */
export async function respawn(doorPath: string): Promise<Respawned> {
  const shell = spawn('/bin/sh', ['-c', ORPHAN, 'sh', ...successorCommand()], {
    env: { ...process.env, [PREDECESSOR_VARIABLE]: doorPath },
    stdio: ['ignore', 'inherit', 'inherit', 'pipe'],
  });
  // The successor holds the other end for as long as it lives.
  const pipe = shell.stdio[3] as Readable;
  const ended = new Promise((resolve) => pipe.on('error', resolve).on('close', resolve));
  const [said] = await Promise.all([Promise.race([once(pipe, 'data'), ended]), once(shell, 'exit')]);
  const pid = Number(String(said));
  if (!(pid > 0)) throw new BlockgateError(Errno.ECHILD, 'it cannot start a process', "See the gateway's log");
  return { pid, ended };
}
