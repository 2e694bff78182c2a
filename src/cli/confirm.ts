import { createInterface } from 'node:readline';
import type { Command } from 'commander';
import { printable } from '../../gateway/printable.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { Work } from '../copy/work.js';
import type { Consent } from '../volumes/alter.js';

export interface YesFlag {
  yes?: boolean;
}

export function withYesOption(command: Command): Command {
  return command.option('-y, --yes', 'do not ask first');
}

/** Resolves to the empty answer if the user ends the input or presses Ctrl-C, or `signal` aborts. */
function ask(question: string, signal: AbortSignal | undefined): Promise<string> {
  const terminal = createInterface({ input: process.stdin, output: process.stderr, signal });
  return new Promise<string>((resolve) => {
    terminal.on('close', () => resolve('')).question(question, resolve);
  }).finally(() => terminal.close());
}

async function confirm(action: string, signal: AbortSignal | undefined): Promise<void> {
  if (!process.stdin.isTTY) {
    throw new BlockgateError(Errno.ECANCELED, `this would ${action}, and there is no terminal to ask on`, 'Add --yes');
  }
  const answer = await ask(`This will ${printable(action)}. Go on? [y/N] `, signal);
  if (!/^y(es)?$/i.test(answer.trim())) throw new BlockgateError(Errno.ECANCELED, 'nothing was changed');
}

/** Has `work` ask before it destroys anything, unless the flags say yes. */
export function asking({ yes }: YesFlag, work: Work = {}): Consent {
  return yes ? work : { ...work, confirm: (action) => confirm(action, work.signal) };
}

/** Like `asking`, for a command whose own words already tell a script's intent. */
export function askingOnTerminal({ yes }: YesFlag, work: Work): Consent {
  return asking({ yes: yes || !process.stdin.isTTY }, work);
}
