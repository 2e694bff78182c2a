import { type Command, InvalidArgumentError, Option } from 'commander';
import { Cleanup } from '../../../gateway/cleanup.js';
import type { CacheMode } from '../../../gateway/devices/thread-cache.js';
import { MAX_PAYLOAD_BYTES } from '../../../gateway/nbd/protocol.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { BenchPlan, BenchResult } from '../../bench/measure.js';
import { PATTERNS, type Pattern } from '../../bench/patterns.js';
import { EXPORT_DEFAULTS, GATEWAY_DEFAULTS } from '../../serve/gateway-config.js';
import { stopSignal } from '../../service/signals.js';
import { isNbdUri } from '../../sources/remote/nbd-uri.js';
import { diskOf } from '../../sources/source-context.js';
import type { SourceOptions } from '../../sources/source-options.js';
import { formatSize, parseSize } from '../../text/units.js';
import { asArgument, withExamples, withSourceOptions } from '../options.js';
import { formatFields, type JsonFlag, report, withJsonOption } from '../output.js';
import { withProgress } from '../progress.js';

interface BenchFlags extends SourceOptions, JsonFlag {
  blockSize: number;
  depth: number;
  connections: number;
  writePercent: number;
  destroyData?: boolean;
  pattern: Pattern;
  zipfSkew: number;
  span?: number;
  duration: number;
  warmUp: number;
  cacheSize?: number;
  cacheMode?: CacheMode;
  direct?: boolean;
}

function between(least: number, most: number, parse: (text: string) => number = Number): (text: string) => number {
  return (text) => {
    const value = asArgument(parse)(text);
    if (text.trim() === '' || !(value >= least && value <= most))
      throw new InvalidArgumentError(`Give ${least} to ${most}.`);
    return value;
  };
}

const whole = (text: string) => (/^\d+$/.test(text) ? Number(text) : Number.NaN);

function planOf(flags: BenchFlags): BenchPlan {
  const { depth, connections, writePercent, pattern, zipfSkew } = flags;
  if (writePercent > 0 && !flags.destroyData) {
    throw new BlockgateError(Errno.EPERM, "writing would destroy the volume's data", 'If it may, add --destroy-data');
  }
  const sizes = { blockBytes: flags.blockSize, spanBytes: flags.span };
  return {
    ...sizes,
    depth,
    connections,
    writePercent,
    pattern,
    zipfSkew,
    warmUpS: flags.warmUp,
    durationS: flags.duration,
  };
}

async function targetOf(text: string, flags: BenchFlags, cleanup: Cleanup) {
  const { serveTarget, targetAt } = await import('../../bench/target.js');
  const { cacheSize = GATEWAY_DEFAULTS.cacheSizeBytes, cacheMode = EXPORT_DEFAULTS.cacheMode, direct = false } = flags;
  if (isNbdUri(text)) {
    if ((flags.cacheSize ?? flags.cacheMode ?? flags.direct) === undefined) return targetAt(text);
    throw new BlockgateError(
      Errno.EINVAL,
      "the cache and --direct are the server's settings",
      'Give them to it, or name a source',
    );
  }
  const source = await diskOf(text, flags);
  return serveTarget({ source, readOnly: flags.writePercent === 0, cacheMode, direct }, cacheSize, cleanup);
}

function formatResult(result: BenchResult): string {
  const { blockBytes, pattern, writePercent, depth, connections, cacheHitRate } = result;
  const latencies = Object.entries(result.latencyMicroseconds).map(([name, microseconds]) => [
    `latency ${name}`,
    `${microseconds} µs`,
  ]);
  return formatFields({
    load: `${formatSize(blockBytes)} ${pattern} over ${formatSize(result.spanBytes)}, ${writePercent}% writes, depth ${depth} x ${connections}`,
    time: `${result.elapsedS.toFixed(1)} s`,
    IOPS: Math.round(result.iops).toLocaleString('en'),
    bandwidth: `${formatSize(result.bytesPerSecond)}/s`,
    ...Object.fromEntries(latencies),
    'cache hit rate': cacheHitRate === null ? '-' : `${(100 * cacheHitRate).toFixed(1)}%`,
  });
}

async function bench(text: string, flags: BenchFlags): Promise<void> {
  const plan = planOf(flags);
  const { measure } = await import('../../bench/measure.js');
  const stopping = stopSignal();
  const result = await Cleanup.always(async (cleanup) => {
    const target = await targetOf(text, flags, cleanup);
    const run = (onProgress: (elapsedS: number) => void) => measure(target, plan, stopping, onProgress);
    return withProgress('Measuring', plan.warmUpS + plan.durationS, run, (seconds) => `${Math.round(seconds)} s`);
  });
  report(flags, result, () => formatResult(result));
}

export function register(program: Command): void {
  const size = asArgument(parseSize);
  const command = program
    .command('bench')
    .description('measure a source through a gateway of its own, or any NBD server')
    .argument('<target>', 'a SOURCE or an NBD URI')
    .addOption(
      new Option('--block-size <size>', 'of each request')
        .argParser(between(1, MAX_PAYLOAD_BYTES, parseSize))
        .default(4096, '4k'),
    )
    .option('--depth <count>', 'requests in flight on each connection', between(1, 4096, whole), 32)
    .option('--connections <count>', 'how many connections', between(1, 4096, whole), 1)
    .option('--write-percent <percent>', 'the share of writes; needs --destroy-data', between(0, 100), 0)
    .option('--destroy-data', "allow writes, which overwrite the volume's data")
    .addOption(new Option('--pattern <pattern>', 'which blocks are chosen').choices(PATTERNS).default('uniform'))
    .option('--zipf-skew <exponent>', 'how strongly zipf favours the popular blocks', between(0.01, 10), 0.99)
    .option('--span <size>', 'use only this much of the volume (default: all)', size)
    .option('--duration <seconds>', 'how long to measure', between(0.1, 1e6), 10)
    .option('--warm-up <seconds>', 'how long to run before that', between(0, 1e6), 1)
    .option('--cache-size <size>', 'for a source: as for serve', size)
    .addOption(
      new Option('--cache-mode <mode>', 'for a source: as for serve').choices(['off', 'writethrough', 'writeback']),
    )
    .option('--direct', 'for a source: as for serve')
    .action(bench);
  withExamples(
    withSourceOptions(withJsonOption(command)),
    'bench rbd:rbd/vm1@monday --pattern zipf --cache-size 512M',
    'bench nbd://127.0.0.1/disk --block-size 1M --depth 8 --pattern sequential --json',
    'bench scratch.img --write-percent 30 --destroy-data',
  );
}
