import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import type { CacheMode } from '../../../gateway/devices/thread-cache.js';
import { type LogLevel, log } from '../../../gateway/log.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { isIoFlusher, lockProgramCode } from '../../../native/io-flusher.js';
import type { AttachPlan } from '../../attach/attach.js';
import { shortDigest } from '../../attach/device-terms.js';
import type { RunFolder } from '../../attach/run-folder.js';
import { EXPORT_DEFAULTS, GATEWAY_DEFAULTS } from '../../serve/gateway-config.js';
import { oneOf, wholeNumber } from '../../service/config/values.js';
import { stopSignal } from '../../service/signals.js';
import { notifyManager } from '../../service/systemd.js';
import { isNbdUri, parseNbdUri } from '../../sources/remote/nbd-uri.js';
import { formatSource } from '../../sources/source.js';
import { diskOf } from '../../sources/source-context.js';
import type { SourceOptions } from '../../sources/source-options.js';
import { parseSize } from '../../text/units.js';
import { parseNbdDevice } from '../device-argument.js';
import { asArgument, withExamples, withSourceOptions } from '../options.js';
import { print } from '../output.js';

interface AttachFlags extends SourceOptions {
  device?: number;
  readOnly?: boolean;
  blockSize?: number;
  giveUpAfter: number;
  wait?: boolean;
  followGrowth?: boolean;
  logLevel: LogLevel;
  cacheSize?: number;
  cacheMode?: CacheMode;
  direct?: boolean;
  takeover?: boolean;
  snapshot?: boolean;
}

interface Targets extends Pick<AttachPlan, 'openRoutes'> {
  /** Equal whenever the same targets are meant, from any folder. */
  names: string[];
  /** Whether the device's I/O passes through this process. */
  needProcess: boolean;
}

const DEFAULT_GIVE_UP_S = 600;

function serversAt(uris: string[], flags: AttachFlags): Targets {
  if ((flags.cacheSize ?? flags.cacheMode ?? flags.direct ?? flags.takeover ?? flags.snapshot) !== undefined) {
    const cause = "the cache, --direct, --snapshot and --takeover are the server's settings";
    throw new BlockgateError(Errno.EINVAL, cause, 'Give them to it, or name a source');
  }
  const routes = [...new Set(uris)].map((label) => ({ label, nbd: parseNbdUri(label) }));
  const names = routes.map(({ nbd: { address, exportName } }) =>
    JSON.stringify(['path' in address ? resolve(address.path) : [address.host, address.port], exportName]),
  );
  return { names, needProcess: routes.some(({ nbd }) => nbd.tls), openRoutes: async () => routes };
}

async function sourceAt(text: string, flags: AttachFlags, folder: RunFolder): Promise<Targets> {
  const { serveSource } = await import('../../attach/own-gateway.js');
  const { cacheSize = GATEWAY_DEFAULTS.cacheSizeBytes, cacheMode = EXPORT_DEFAULTS.cacheMode } = flags;
  const { readOnly = false, direct = false, snapshot: hasOverlay = false } = flags;
  const source = await diskOf(text, flags);
  const served = {
    source,
    readOnly,
    cacheMode,
    direct,
    hasOverlay,
    ifLocked: flags.takeover ? 'takeover' : 'refuse',
  } as const;
  return {
    names: [formatSource(source)],
    needProcess: true,
    openRoutes: async (cleanup) => [await serveSource(served, cacheSize, folder, cleanup)],
  };
}

async function targetsOf(texts: string[], flags: AttachFlags, folder: RunFolder): Promise<Targets> {
  if (texts.every(isNbdUri)) return serversAt(texts, flags);
  if (texts.length === 1) return sourceAt(texts[0] as string, flags, folder);
  throw new BlockgateError(Errno.EINVAL, 'a device has one source', 'Give one SOURCE, or only NBD URIs');
}

function guardAgainstReclaim(): void {
  if (lockProgramCode() && isIoFlusher()) return;
  log.warn('the device may deadlock when memory is short. Give this process CAP_SYS_RESOURCE and CAP_IPC_LOCK');
}

async function run(texts: string[], flags: AttachFlags): Promise<void> {
  const [{ attach }, { thisHost }, { startLogging }] = await Promise.all([
    import('../../attach/attach.js'),
    import('../../attach/device.js'),
    import('../../log/logging.js'),
  ]);
  const host = thisHost();
  const { names, needProcess, openRoutes } = await targetsOf(texts, flags, host.folder);
  const { readOnly = false, wait: waits = false, followGrowth: followsGrowth = false } = flags;
  const plan = {
    index: flags.device,
    targetsKey: shortDigest(JSON.stringify([names.toSorted(), readOnly])),
    blockBytes: flags.blockSize,
    giveUpAfterS: flags.giveUpAfter || Infinity,
    ...{ readOnly, waits, followsGrowth, openRoutes },
  };
  startLogging(flags.logLevel);
  await attach(host, plan, stopSignal(), (path) => {
    if (needProcess) guardAgainstReclaim();
    print(path);
    notifyManager('READY', `keeping ${path}`);
    log.info('ready');
  });
}

export function register(program: Command): void {
  const command = program
    .command('attach')
    .description('set up a block device that rides out restarts and failover, and print its path')
    .argument('<targets...>', 'the NBD URIs of one volume, tried in turn; or one SOURCE, which this process serves')
    .option(
      '--device <device>',
      'such as /dev/nbd0 (default: the one that these targets had, or a free one)',
      parseNbdDevice,
    )
    .option('--read-only', 'refuse writes')
    .option(
      '--block-size <bytes>',
      '512 or 4096 (default: the least that the server allows)',
      asArgument((text) => Number(oneOf('512', '4096')(text))),
    )
    .option(
      '--give-up-after <seconds>',
      'fail all I/O after this long without a server; 0 for never',
      asArgument(wholeNumber(0, 10_000_000)),
      DEFAULT_GIVE_UP_S,
    )
    .option('--wait', 'wait that long for the first server too')
    .option('--follow-growth', 'for a server other than Blockgate: reconnect when its export has grown')
    .addOption(new Option('--log-level <level>').choices(['debug', 'info', 'warn', 'error']).default('info'))
    .optionsGroup('For a source, as for serve:')
    .option('--cache-size <size>', 'memory for the object cache (default: 1G)', asArgument(parseSize))
    .addOption(new Option('--cache-mode <mode>', 'of that cache').choices(['off', 'writethrough', 'writeback']))
    .option('--direct', "bypass the kernel's cache for a file or block device")
    .addOption(new Option('--snapshot', 'accept writes, but drop them at exit').conflicts('readOnly'))
    .option('--takeover', 'fence whoever holds the lock of an RBD image')
    .action(run);
  withExamples(
    withSourceOptions(command),
    'attach nbd://gw1/data nbd://gw2/data',
    "attach 'nbds://alice@gw1/data?tls-psk-file=/etc/blockgate/keys.psk' --device /dev/nbd3",
    'attach rbd:rbd/vm1',
  );
}
