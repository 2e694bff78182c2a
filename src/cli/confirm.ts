import { createInterface } from 'node:readline';
import type { Command } from 'commander';
import { BlockgateError, Errno } from '../../native/errors.js';
import { printable } from './output.js';

export interface YesFlag {
  yes?: boolean;
}

export function withYesOption(command: Command): Command {
  return command.option('-y, --yes', 'do not ask first');
}

/** Resolves to the empty answer if the user ends the input or presses Ctrl-C. */
function ask(question: string): Promise<string> {
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  return new Promise<string>((resolve) => {
    terminal.on('close', () => resolve('')).question(question, resolve);
  }).finally(() => terminal.close());
}

/** Rejects unless the user agrees. `action` completes the sentence "This will ...". */
export async function confirm({ yes }: YesFlag, action: string): Promise<void> {
  if (yes) return;
  if (!process.stdin.isTTY) {
    throw new BlockgateError(Errno.ECANCELED, `this would ${action}, and there is no terminal to ask on`, 'Add --yes');
  }
  const answer = await ask(`This will ${printable(action)}. Go on? [y/N] `);
  if (!/^y(es)?$/i.test(answer.trim())) throw new BlockgateError(Errno.ECANCELED, 'nothing was changed');
}

/** Like `confirm`, for a command whose own words already tell a script's intent. */
export function confirmOnTerminal({ yes }: YesFlag, action: string): Promise<void> {
  return confirm({ yes: yes || !process.stdin.isTTY }, action);
}
