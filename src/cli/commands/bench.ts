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
  flushEvery?: number;
  replay?: string;
  destroyData?: boolean;
  pattern: Pattern;
  zipfSkew: number;
  span?: number;
  duration?: number;
  warmUp: number;
  cacheSize?: number;
  cacheMode?: CacheMode;
  direct?: boolean;
}

const DEFAULT_DURATION_S = 10;

function between(least: number, most: number, parse: (text: string) => number = Number): (text: string) => number {
  return (text) => {
    const value = asArgument(parse)(text);
    if (text.trim() === '' || !(value >= least && value <= most))
      throw new InvalidArgumentError(`Give ${least} to ${most}.`);
    return value;
  };
}

const whole = (text: string) => (/^\d+$/.test(text) ? Number(text) : Number.NaN);

async function replayOf(path: string, durationS = Infinity): Promise<Partial<BenchPlan>> {
  const trace = await (await import('../../bench/iolog.js')).readIolog(path);
  const { endBytes, largestPayloadBytes, changePercent } = trace.summary();
  const sizes = { blockBytes: largestPayloadBytes, spanBytes: endBytes };
  return { ...sizes, trace: trace.memory, writePercent: changePercent, warmUpS: 0, durationS };
}

async function planOf(flags: BenchFlags): Promise<BenchPlan> {
  const { depth, connections, writePercent, flushEvery = 0, pattern, zipfSkew, replay } = flags;
  const plan = {
    ...{ blockBytes: flags.blockSize, spanBytes: flags.span, depth, connections },
    ...{ writePercent, flushEvery, pattern, zipfSkew },
    ...{ warmUpS: flags.warmUp, durationS: flags.duration ?? DEFAULT_DURATION_S },
    ...(replay !== undefined && (await replayOf(replay, flags.duration))),
  };
  if (plan.writePercent > 0 && !flags.destroyData) {
    throw new BlockgateError(Errno.EPERM, "writing would destroy the volume's data", 'If it may, add --destroy-data');
  }
  if (plan.writePercent === 0 && flushEvery > 0) {
    throw new BlockgateError(
      Errno.EINVAL,
      '--flush-every counts writes, and this load has none',
      'Leave it out, or add writes',
    );
  }
  return plan;
}

async function targetOf(text: string, flags: BenchFlags, readOnly: boolean, cleanup: Cleanup) {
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
  return serveTarget({ source, readOnly, cacheMode, direct }, cacheSize, cleanup);
}

function describeLoad({
  replay,
  blockBytes,
  pattern,
  spanBytes,
  writePercent,
  flushEvery,
  depth,
  connections,
}: BenchResult) {
  const requests = replay
    ? `${replay.sent} of ${replay.requests} requests replayed`
    : `${formatSize(blockBytes)} ${pattern}`;
  const flushes = flushEvery > 0 ? `, a flush after ${flushEvery === 1 ? 'each' : `every ${flushEvery}`}` : '';
  const writes = `${Number(writePercent.toPrecision(3))}% writes${flushes}`;
  return `${requests} over ${formatSize(spanBytes)}, ${writes}, depth ${depth} x ${connections}`;
}

function formatResult(result: BenchResult): string {
  const { cacheHitRate, flushes, flushLatencyMicroseconds: ofFlushes } = result;
  const latencies = Object.entries(result.latencyMicroseconds).map(([name, microseconds]) => [
    `latency ${name}`,
    `${microseconds} µs`,
  ]);
  return formatFields({
    load: describeLoad(result),
    time: `${result.elapsedS.toFixed(1)} s`,
    IOPS: Math.round(result.iops).toLocaleString('en'),
    bandwidth: `${formatSize(result.bytesPerSecond)}/s`,
    ...Object.fromEntries(latencies),
    ...(ofFlushes && { flushes: `${flushes.toLocaleString('en')}; p50 ${ofFlushes.p50} µs, p99 ${ofFlushes.p99} µs` }),
    'cache hit rate': cacheHitRate === null ? '-' : `${(100 * cacheHitRate).toFixed(1)}%`,
  });
}

async function bench(text: string, flags: BenchFlags): Promise<void> {
  const plan = await planOf(flags);
  const { measure } = await import('../../bench/measure.js');
  const stopping = stopSignal();
  const result = await Cleanup.always(async (cleanup) => {
    const target = await targetOf(text, flags, plan.writePercent === 0, cleanup);
    const run = (onProgress: (done: number) => void) => measure(target, plan, stopping, onProgress);
    if (plan.trace !== undefined) return withProgress('Replaying', plan.trace.count, run, String);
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
    .option('--flush-every <writes>', 'flush after this many writes on a connection', between(1, 1e9, whole))
    .addOption(
      new Option('--replay <iolog>', 'send the requests of a fio iolog, once and as fast as they go').conflicts([
        'blockSize',
        'writePercent',
        'pattern',
        'zipfSkew',
        'span',
        'warmUp',
      ]),
    )
    .option('--destroy-data', "allow writes, which overwrite the volume's data")
    .addOption(new Option('--pattern <pattern>', 'which blocks are chosen').choices(PATTERNS).default('uniform'))
    .option('--zipf-skew <exponent>', 'how strongly zipf favours the popular blocks', between(0.01, 10), 0.99)
    .option('--span <size>', 'use only this much of the volume (default: all)', size)
    .option(
      '--duration <seconds>',
      `how long to measure (default: ${DEFAULT_DURATION_S}, or all of an iolog)`,
      between(0.1, 1e6),
    )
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
    'bench scratch.img --write-percent 100 --flush-every 1 --depth 1 --destroy-data',
    'bench rbd:rbd/scratch --replay vm.iolog --depth 1 --cache-mode writeback --destroy-data',
  );
}
