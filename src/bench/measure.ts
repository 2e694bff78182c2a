import { availableParallelism } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { Cleanup } from '../../gateway/cleanup.js';
import { RpcEndpoint } from '../../gateway/rpc/rpc.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { connectTo, type OpenedConnection } from '../sources/remote/connect.js';
import { formatSize } from '../text/units.js';
import { LatencyHistogram } from './latency-histogram.js';
import { Phase, Tally, type Workload } from './load.js';
import type { LoadService } from './load-thread.js';
import { loadWatchdog } from './load-watchdog.js';
import type { BenchTarget } from './target.js';
import { Trace } from './trace.js';

const PROGRESS_MS = 100;
const PERCENTILES = { p50: 50, p90: 90, p99: 99, 'p99.9': 99.9, max: 100 };

export interface BenchPlan extends Omit<Workload, 'spanBytes'> {
  spanBytes: number | undefined;
  warmUpS: number;
  durationS: number;
}

export interface BenchResult extends Omit<Workload, 'trace'> {
  /** For a trace: how many requests it has, and how many of them were sent. */
  replay?: { requests: number; sent: number } | undefined;
  /** As measured, with the final flush of a load that writes. */
  elapsedS: number;
  reads: number;
  writes: number;
  trims: number;
  /** Without the final one. */
  flushes: number;
  /** Of reads, writes and trims, as is the latency. */
  iops: number;
  bytesPerSecond: number;
  latencyMicroseconds: Record<string, number>;
  flushLatencyMicroseconds: Record<string, number> | null;
  /** From 0 to 1; null if the server has no cache that can be asked. */
  cacheHitRate: number | null;
}

function fitWorkload({ warmUpS, durationS, ...plan }: BenchPlan, { terms }: OpenedConnection): Workload {
  const spanBytes = plan.spanBytes ?? terms.sizeBytes;
  if (plan.trace !== undefined && spanBytes > terms.sizeBytes) {
    const cause = `the iolog reaches to byte ${spanBytes}, but the volume has ${terms.sizeBytes}`;
    throw new BlockgateError(Errno.EINVAL, cause, 'Replay it on a larger volume');
  }
  if (spanBytes > terms.sizeBytes || spanBytes < plan.blockBytes) {
    const cause = `blocks of ${formatSize(plan.blockBytes)} in a span of ${formatSize(spanBytes)} do not fit a volume of ${formatSize(terms.sizeBytes)}`;
    throw new BlockgateError(Errno.EINVAL, cause, 'Lower --block-size or change --span');
  }
  if (terms.readOnly && plan.writePercent > 0)
    throw new BlockgateError(
      Errno.EROFS,
      'the export is read-only',
      plan.trace ? 'Replay an iolog that only reads' : 'Leave out --write-percent',
    );
  return { ...plan, spanBytes };
}

async function startThread(cleanup: Cleanup): Promise<RpcEndpoint<LoadService>> {
  const thread = new Worker(new URL('./load-thread.js', import.meta.url));
  const rpc = new RpcEndpoint<LoadService>(thread, () => ({}));
  thread.on('error', (error) => rpc.close(error));
  cleanup.add(() => {
    rpc.notify('exit');
    return thread.threadId < 0 || new Promise((resolve) => thread.once('exit', resolve));
  });
  await rpc.call('ready');
  return rpc;
}

function mergedLatencies(countsOfThreads: Float64Array[]): Record<string, number> {
  const latencies = new LatencyHistogram();
  for (const counts of countsOfThreads) latencies.add(counts);
  const microsecondsAt = (percent: number) => Math.round(latencies.percentileMs(percent) * 1e4) / 10;
  return Object.fromEntries(Object.entries(PERCENTILES).map(([name, percent]) => [name, microsecondsAt(percent)]));
}

/** Runs the load. An abort ends it early, with the figures so far. */
export function measure(
  target: BenchTarget,
  plan: BenchPlan,
  signal: AbortSignal,
  /** In seconds, or for a trace in requests. */
  onProgress: (done: number) => void,
) {
  return Cleanup.always(async (cleanup): Promise<BenchResult> => {
    const connections: OpenedConnection[] = [];
    while (connections.length < plan.connections) connections.push(await connectTo(target.nbd, cleanup));
    const workload = fitWorkload(plan, connections[0] as OpenedConnection);
    // Half the cores are left to a server on the same host.
    const threadCount = Math.min(plan.connections, Math.ceil(availableParallelism() / 2));
    const threads = await Promise.all(Array.from({ length: threadCount }, () => startThread(cleanup)));
    const phase = new Int32Array(new SharedArrayBuffer(4));
    const shareOf = (thread: number) => [...connections.entries()].filter(([index]) => index % threadCount === thread);
    const answers = threads.map(() => new Float64Array(new SharedArrayBuffer(8)));
    const trace = workload.trace && new Trace(workload.trace);
    const isSent = () =>
      phase[0] === Phase.STOPPING || (trace !== undefined && trace.takenCount === trace.memory.count);
    const watchdog = loadWatchdog(target, answers, () => plan.writePercent > 0 && isSent());
    let isOver = false;
    const startLoad = () => {
      const loads = threads.map((rpc, thread) =>
        rpc.call('run', workload, phase, answers[thread] as Float64Array, shareOf(thread)),
      );
      return watchdog.unlessStalled(watchdog.watch('finish the load', Promise.all(loads))).finally(() => {
        isOver = true;
      });
    };
    const runFor = async (running: Promise<unknown>, seconds: number, doneS: number) => {
      const endMs = performance.now() + seconds * 1000;
      for (let leftMs = seconds * 1000; leftMs > 0 && !signal.aborted && !isOver; leftMs = endMs - performance.now()) {
        onProgress(trace?.takenCount ?? doneS + seconds - leftMs / 1000);
        await Promise.race([sleep(Math.min(leftMs, PROGRESS_MS)), running]);
      }
    };

    const warming = plan.warmUpS > 0 ? startLoad() : undefined;
    if (warming !== undefined) await runFor(warming, plan.warmUpS, 0);
    const cacheBefore = await Promise.race([
      target.cacheLookups(),
      ...(warming ? [warming.then(() => undefined)] : []),
    ]);
    const startMs = performance.now();
    Atomics.store(phase, 0, Phase.MEASURING);
    const running = warming ?? startLoad();
    await runFor(running, plan.durationS, plan.warmUpS);
    Atomics.store(phase, 0, Phase.STOPPING);
    const stopMs = performance.now();
    const outcomes = await running;
    const elapsedS = ((plan.writePercent > 0 ? performance.now() : stopMs) - startMs) / 1000;
    const cacheAfter = await target.cacheLookups();

    const total = (tally: number) => outcomes.reduce((sum, { tallies }) => sum + (tallies[tally] as number), 0);
    const [reads, writes, trims, flushes] = [
      total(Tally.READ),
      total(Tally.WRITE),
      total(Tally.TRIM),
      total(Tally.FLUSH),
    ];
    const [hits, misses] =
      cacheBefore && cacheAfter ? [cacheAfter.hits - cacheBefore.hits, cacheAfter.misses - cacheBefore.misses] : [0, 0];
    const { trace: _, ...settings } = workload;
    return {
      ...settings,
      replay: trace && { requests: trace.memory.count, sent: trace.takenCount },
      elapsedS,
      reads,
      writes,
      trims,
      flushes,
      iops: (reads + writes + trims) / elapsedS,
      bytesPerSecond: total(Tally.BYTES) / elapsedS,
      latencyMicroseconds: mergedLatencies(outcomes.map(({ latencies }) => latencies)),
      flushLatencyMicroseconds:
        flushes > 0 ? mergedLatencies(outcomes.map(({ flushLatencies }) => flushLatencies)) : null,
      cacheHitRate: hits + misses > 0 ? hits / (hits + misses) : null,
    };
  });
}
