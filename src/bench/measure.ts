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

const PROGRESS_MS = 100;
const PERCENTILES = { p50: 50, p90: 90, p99: 99, 'p99.9': 99.9, max: 100 };

export interface BenchPlan extends Omit<Workload, 'spanBytes'> {
  spanBytes: number | undefined;
  warmUpS: number;
  durationS: number;
}

export interface BenchResult extends Workload {
  /** As measured, with the final flush of a load that writes. */
  elapsedS: number;
  reads: number;
  writes: number;
  iops: number;
  bytesPerSecond: number;
  latencyMicroseconds: Record<string, number>;
  /** From 0 to 1; null if the server has no cache that can be asked. */
  cacheHitRate: number | null;
}

function fitWorkload({ warmUpS, durationS, ...plan }: BenchPlan, { terms }: OpenedConnection): Workload {
  const spanBytes = plan.spanBytes ?? terms.sizeBytes;
  if (spanBytes > terms.sizeBytes || spanBytes < plan.blockBytes) {
    const cause = `blocks of ${formatSize(plan.blockBytes)} in a span of ${formatSize(spanBytes)} do not fit a volume of ${formatSize(terms.sizeBytes)}`;
    throw new BlockgateError(Errno.EINVAL, cause, 'Lower --block-size or change --span');
  }
  if (terms.readOnly && plan.writePercent > 0)
    throw new BlockgateError(Errno.EROFS, 'the export is read-only', 'Leave out --write-percent');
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

/** Runs the load. An abort ends it early, with the figures so far. */
export function measure(
  target: BenchTarget,
  plan: BenchPlan,
  signal: AbortSignal,
  onProgress: (elapsedS: number) => void,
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
    const watchdog = loadWatchdog(target, answers, () => plan.writePercent > 0 && phase[0] === Phase.STOPPING);
    const loads = threads.map((rpc, thread) =>
      rpc.call('run', workload, phase, answers[thread] as Float64Array, shareOf(thread)),
    );
    const running = watchdog.unlessStalled(watchdog.watch('finish the load', Promise.all(loads)));
    const runFor = async (seconds: number, doneS: number) => {
      const fromMs = performance.now();
      for (
        let leftMs = seconds * 1000;
        leftMs > 0 && !signal.aborted;
        leftMs = fromMs + seconds * 1000 - performance.now()
      ) {
        onProgress(doneS + seconds - leftMs / 1000);
        await Promise.race([sleep(Math.min(leftMs, PROGRESS_MS)), running]);
      }
    };

    await runFor(plan.warmUpS, 0);
    const cacheBefore = await Promise.race([target.cacheLookups(), running.then(() => undefined)]);
    const startMs = performance.now();
    Atomics.store(phase, 0, Phase.MEASURING);
    await runFor(plan.durationS, plan.warmUpS);
    Atomics.store(phase, 0, Phase.STOPPING);
    const stopMs = performance.now();
    const outcomes = await running;
    const elapsedS = ((plan.writePercent > 0 ? performance.now() : stopMs) - startMs) / 1000;
    const cacheAfter = await target.cacheLookups();

    const latencies = new LatencyHistogram();
    for (const { latencyCounts } of outcomes) latencies.add(latencyCounts);
    const total = (tally: number) => outcomes.reduce((sum, { tallies }) => sum + (tallies[tally] as number), 0);
    const iops = latencies.total / elapsedS;
    const [hits, misses] =
      cacheBefore && cacheAfter ? [cacheAfter.hits - cacheBefore.hits, cacheAfter.misses - cacheBefore.misses] : [0, 0];
    const percentiles = Object.entries(PERCENTILES).map(([name, percent]) => [
      name,
      Math.round(latencies.percentileMs(percent) * 1e4) / 10,
    ]);
    return {
      ...workload,
      elapsedS,
      reads: total(Tally.READS),
      writes: total(Tally.WRITES),
      iops,
      bytesPerSecond: iops * plan.blockBytes,
      latencyMicroseconds: Object.fromEntries(percentiles),
      cacheHitRate: hits + misses > 0 ? hits / (hits + misses) : null,
    };
  });
}
