import type { Command } from 'commander';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { withExamples } from '../options.js';
import { announce } from '../output.js';

async function replace(pid: string | undefined): Promise<void> {
  if (pid !== undefined && !/^\d{1,9}$/.test(pid))
    throw new BlockgateError(Errno.EINVAL, `"${pid}" is not a process id`, 'See `blockgate status`');
  const { askToRespawn } = await import('../../service/handover/predecessor.js');
  const { oldPid, newPid } = await askToRespawn(pid === undefined ? undefined : Number(pid));
  announce(`Process ${newPid} has taken over from process ${oldPid}.`);
}

export function register(program: Command): void {
  const command = program
    .command('replace')
    .description('have a running gateway hand its clients to a new process of the installed release')
    .argument('[pid]', 'which gateway, if several are running')
    .action(replace);
  withExamples(command, 'replace');
}
