import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { printableJson } from '../../../gateway/printable.js';
import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import { parseHostPort } from '../../serve/listen.js';
import { formatStatus } from '../format-status.js';
import { asArgument, withExamples } from '../options.js';
import { type JsonFlag, print, remark, report, withJsonOption } from '../output.js';

const WATCH_INTERVAL_MS = 1000;
const CLEAR_SCREEN = '\x1b[H\x1b[J';

interface StatusFlags extends JsonFlag {
  http?: { host: string; port: number };
  watch?: boolean;
}

async function ask({ http }: StatusFlags) {
  const { fetchLocalStatuses, fetchStatus } = await import('../../monitor/fetch-status.js');
  if (http !== undefined) return [await fetchStatus(http)];
  const failures: unknown[] = [];
  const statuses = await fetchLocalStatuses((error) => failures.push(error));
  if (statuses.length === 0) {
    const remedy = "Run this as the gateway's user, or ask its HTTP port with --http HOST:PORT";
    throw failures[0] ?? new BlockgateError(Errno.ESRCH, 'found no running gateway', remedy);
  }
  for (const failure of failures) remark(messageOf(failure));
  return statuses;
}

/** Goes on while a gateway restarts, and ends when nobody reads the output any more. */
async function watch(flags: StatusFlags): Promise<void> {
  let isRead = true;
  process.stdout.once('error', () => {
    isRead = false;
  });
  for (; isRead; await sleep(WATCH_INTERVAL_MS)) {
    const statuses = await ask(flags).catch((error) => remark(messageOf(error)));
    if (statuses === undefined) continue;
    const screen = `${process.stdout.isTTY ? CLEAR_SCREEN : ''}${statuses.map(formatStatus).join('\n\n')}\n`;
    print(flags.json ? printableJson(JSON.stringify(statuses)) : screen);
  }
}

async function status(flags: StatusFlags): Promise<void> {
  if (flags.watch) return watch(flags);
  const statuses = await ask(flags);
  report(flags, statuses, () => statuses.map(formatStatus).join('\n\n'));
}

export function register(program: Command): void {
  const command = program
    .command('status')
    .description('show the health, exports, clients, throughput and hit rate of running gateways')
    .option(
      '--http <host:port>',
      "ask this gateway's HTTP port (default: all gateways on this host)",
      asArgument(parseHostPort),
    )
    .option('--watch', 'show it anew every second; with --json, a line each time')
    .action(status);
  withExamples(withJsonOption(command), 'status', 'status --watch', 'status --http 127.0.0.1:9809 --json');
}
