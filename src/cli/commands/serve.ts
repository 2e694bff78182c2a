import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import type { CacheMode } from '../../../gateway/devices/thread-cache.js';
import { type LogLevel, log } from '../../../gateway/log.js';
import { DEFAULT_PORT } from '../../../gateway/nbd/protocol.js';
import { startLogging } from '../../logging.js';
import { Gateway } from '../../serve/gateway.js';
import {
  EXPORT_DEFAULTS,
  type ExportConfig,
  GATEWAY_DEFAULTS,
  type ListenAddress,
} from '../../serve/gateway-config.js';
import { formatAddress, parseHostPort } from '../../serve/listen.js';
import { diskName, resolveSource, splitNamedSource } from '../../source.js';
import { parseSize } from '../../units.js';
import {
  asArgument,
  parseCount,
  repeatable,
  type SourceFlags,
  sourceContextOf,
  withExamples,
  withSourceOptions,
} from '../options.js';
import { stopSignal, untilAborted } from '../signals.js';

interface ServeFlags extends SourceFlags {
  listen?: ListenAddress[];
  socket?: ListenAddress[];
  readOnly?: boolean;
  direct?: boolean;
  detectZeroes?: boolean;
  snapshot?: boolean;
  standby?: boolean;
  takeover?: boolean;
  cacheSize?: number;
  cacheMode?: CacheMode;
  workers?: number;
  logLevel: LogLevel;
}

async function exportOf(text: string, flags: ServeFlags): Promise<ExportConfig> {
  const { name, source: sourceText } = splitNamedSource(text);
  const source = await resolveSource(sourceText, sourceContextOf(flags));
  return {
    ...EXPORT_DEFAULTS,
    name: name ?? (source.kind === 'pool' ? '' : diskName(source)),
    source,
    readOnly: flags.readOnly === true,
    direct: flags.direct === true,
    detectsZeroes: flags.detectZeroes === true,
    hasOverlay: flags.snapshot === true,
    ifLocked: flags.takeover ? 'takeover' : flags.standby ? 'standby' : 'refuse',
    cacheMode: flags.cacheMode ?? EXPORT_DEFAULTS.cacheMode,
  };
}

async function serve(sources: string[], flags: ServeFlags): Promise<void> {
  startLogging(flags.logLevel);
  const stopping = stopSignal(['SIGINT', 'SIGTERM']);
  const listeners = [...(flags.listen ?? []), ...(flags.socket ?? [])];
  const gateway = await Gateway.start({
    ...GATEWAY_DEFAULTS,
    listeners: listeners.length > 0 ? listeners : [{ host: '127.0.0.1', port: DEFAULT_PORT }],
    exports: await Promise.all(sources.map((text) => exportOf(text, flags))),
    cacheSizeBytes: flags.cacheSize ?? GATEWAY_DEFAULTS.cacheSizeBytes,
    workers: flags.workers ?? GATEWAY_DEFAULTS.workers,
  });
  process.on('SIGUSR2', () => gateway.volumes.takeOver());
  for (const address of gateway.addresses) log.info(`listening on ${formatAddress(address)}`);
  log.info('ready');
  await untilAborted(stopping);
  log.info('stopping');
  await gateway.stop();
}

export function register(program: Command): void {
  const command = program
    .command('serve')
    .description('export volumes over NBD')
    .argument('<sources...>', '[NAME=]SOURCE')
    .option('--listen <host:port>', 'listen on TCP (default: 127.0.0.1:10809)', repeatable(parseHostPort))
    .option(
      '--socket <path>',
      'listen on a Unix socket',
      repeatable((path) => ({ path: resolve(path) })),
    )
    .option('--read-only', 'refuse writes')
    .option('--direct', "bypass the kernel's cache for files and block devices")
    .option('--detect-zeroes', 'turn writes of zeroes into holes')
    .option('--snapshot', 'accept writes, but drop them at exit')
    .option('--standby', 'wait for an RBD image that another gateway holds, and take over when that dies')
    .option('--takeover', 'fence whoever holds the lock of an RBD image')
    .option('--cache-size <size>', 'memory for the object cache (default: 1G)', asArgument(parseSize))
    .addOption(
      new Option('--cache-mode <mode>', '(default: writethrough)').choices(['off', 'writethrough', 'writeback']),
    )
    .option('--workers <count>', 'the most worker threads (default: one per core)', parseCount)
    .addOption(new Option('--log-level <level>').choices(['debug', 'info', 'warn', 'error']).default('info'))
    .action(serve);
  withExamples(withSourceOptions(command), 'serve disk.img', 'serve vm=rbd:rbd/vm1 --socket /run/vm.sock');
}
