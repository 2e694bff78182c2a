import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, Option } from 'commander';
import { printableJson } from '../../../gateway/printable.js';
import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import { parseHostPort } from '../../serve/listen.js';
import { formatDevices, formatStatus } from '../format-status.js';
import { asArgument, withExamples } from '../options.js';
import { type JsonFlag, print, remark, report, withJsonOption } from '../output.js';

const WATCH_INTERVAL_MS = 1000;
const CLEAR_SCREEN = '\x1b[H\x1b[J';

interface StatusFlags extends JsonFlag {
  http?: { host: string; port: number };
  watch?: boolean;
  devices?: boolean;
}

async function askGateways({ http }: StatusFlags, mayBeNone: boolean) {
  const { fetchLocalStatuses, fetchStatus } = await import('../../monitor/fetch-status.js');
  if (http !== undefined) return [await fetchStatus(http)];
  const failures: unknown[] = [];
  const statuses = await fetchLocalStatuses((error) => failures.push(error));
  if (statuses.length === 0 && !mayBeNone) {
    const remedy = "Run this as the gateway's user, or ask its HTTP port with --http HOST:PORT";
    throw failures[0] ?? new BlockgateError(Errno.ESRCH, 'found no running gateway', remedy);
  }
  for (const failure of failures) remark(messageOf(failure));
  return statuses;
}

/** The JSON is a list either of gateways or of devices. People are shown both. */
async function ask(flags: StatusFlags): Promise<{ value: unknown; text: string }> {
  const [{ thisHost }, { listDevices }] = await Promise.all([
    import('../../attach/device.js'),
    import('../../attach/device-status.js'),
  ]);
  const devices = flags.http === undefined ? listDevices(thisHost()) : [];
  if (flags.devices) return { value: devices, text: formatDevices(devices) };
  const gateways = await askGateways(flags, devices.length > 0 && !flags.json);
  const sections = [...gateways.map(formatStatus), ...(devices.length > 0 ? [formatDevices(devices)] : [])];
  return { value: gateways, text: sections.join('\n\n') };
}

/** Goes on while a gateway restarts, and ends when nobody reads the output any more. */
async function watch(flags: StatusFlags): Promise<void> {
  let isRead = true;
  process.stdout.once('error', () => {
    isRead = false;
  });
  for (; isRead; await sleep(WATCH_INTERVAL_MS)) {
    const answer = await ask(flags).catch((error) => remark(messageOf(error)));
    if (answer === undefined) continue;
    const screen = `${process.stdout.isTTY ? CLEAR_SCREEN : ''}${answer.text}\n`;
    print(flags.json ? printableJson(JSON.stringify(answer.value)) : screen);
  }
}

async function status(flags: StatusFlags): Promise<void> {
  if (flags.watch) return watch(flags);
  const { value, text } = await ask(flags);
  report(flags, value, () => text);
}

export function register(program: Command): void {
  const command = program
    .command('status')
    .description('show the health, exports, clients, throughput and hit rate of running gateways, and attached devices')
    .option(
      '--http <host:port>',
      "ask this gateway's HTTP port (default: all gateways on this host)",
      asArgument(parseHostPort),
    )
    .addOption(new Option('--devices', 'show only the devices that `attach` has set up').conflicts('http'))
    .option('--watch', 'show it anew every second; with --json, a line each time')
    .action(status);
  withExamples(withJsonOption(command), 'status', 'status --watch', 'status --http 127.0.0.1:9809 --json');
}
