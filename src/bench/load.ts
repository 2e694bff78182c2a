import { randomFillSync } from 'node:crypto';
import { addTo } from '../../cache/contracts.js';
import type { BlockDevice, Completion } from '../../gateway/device.js';
import { reactor } from '../../gateway/io/reactor.js';
import { Block } from '../../native/arena.js';
import { systemError } from '../../native/errors.js';
import { LatencyHistogram } from './latency-histogram.js';
import { blockPicker, type Pattern } from './patterns.js';
import { Action, type Step, Trace } from './trace.js';

export interface Workload {
  /** For a trace: its largest read or write. */
  blockBytes: number;
  /** Requests in flight on each connection. */
  depth: number;
  connections: number;
  writePercent: number;
  /** A connection flushes after this many writes, or with 0 only at the end. */
  flushEvery: number;
  pattern: Pattern;
  zipfSkew: number;
  /** How much of the volume is used, from its start. */
  spanBytes: number;
  /** Takes the place of the pattern. */
  trace?: Trace['memory'] | undefined;
}

/** In shared memory, by which the main thread steers the load. */
export const Phase = { WARMING: 0, MEASURING: 1, STOPPING: 2 } as const;
/** The others are the `Action`s, and count requests. */
export const Tally = { ...Action, BYTES: 4 } as const;

/** Fills in the next request. False if there is none. */
type NextStep = (step: Step) => boolean;

function stepsOf(workload: Workload, connectionIndex: number): NextStep {
  const { blockBytes, connections, pattern, zipfSkew, spanBytes, writePercent } = workload;
  if (workload.trace !== undefined) {
    const trace = new Trace(workload.trace);
    return (step) => {
      // A load that only reads has nothing to flush.
      while (trace.takeInto(step)) if (step.action !== Action.FLUSH || writePercent > 0) return true;
      return false;
    };
  }
  const nextBlock = blockPicker(pattern, Math.floor(spanBytes / blockBytes), zipfSkew, connectionIndex / connections);
  return (step) => {
    step.action = writePercent > 0 && Math.random() * 100 < writePercent ? Action.WRITE : Action.READ;
    step.offset = nextBlock() * blockBytes;
    step.length = blockBytes;
    return true;
  };
}

function withFlushes(next: NextStep, flushEvery: number): NextStep {
  let writeCount = 0;
  return (step) => {
    // `step` is still the one that has just been answered.
    if (step.action !== Action.WRITE || ++writeCount % flushEvery !== 0) return next(step);
    step.action = Action.FLUSH;
    return true;
  };
}

function describe({ action, offset, length }: Step): string {
  if (action === Action.FLUSH) return 'flush';
  return `${action === Action.READ ? 'read' : action === Action.WRITE ? 'write' : 'trim'} ${length} bytes at ${offset}`;
}

/** Keeps requests in flight on one thread's connections. It allocates nothing per request. */
export class Load {
  readonly latencies = new LatencyHistogram();
  readonly flushLatencies = new LatencyHistogram();
  /** Indexed by `Tally`. */
  readonly tallies = new Float64Array(Object.keys(Tally).length);
  readonly #source: Block;

  constructor(
    private readonly workload: Workload,
    private readonly phase: Int32Array,
    /** In shared memory: how many requests were answered, by which the main thread tells a stall. */
    private readonly answers: Float64Array,
  ) {
    this.#source = Block.take(workload.blockBytes);
    randomFillSync(this.#source.bytes);
  }

  /** Resolves once the phase is STOPPING or the trace is over, and all is answered. Rejects at the first failure. */
  async run(device: BlockDevice, connectionIndex: number): Promise<void> {
    const { blockBytes, depth, flushEvery } = this.workload;
    const steps = stepsOf(this.workload, connectionIndex);
    const next = flushEvery > 0 ? withFlushes(steps, flushEvery) : steps;
    // Nobody looks at what is read, so one buffer does for all, and stays in the processor's cache.
    const target = Block.take(blockBytes);
    await Promise.all(Array.from({ length: depth }, () => this.#runLane(device, next, target)));
  }

  #runLane(device: BlockDevice, next: NextStep, target: Block): Promise<void> {
    return new Promise((resolve, reject) => {
      const step: Step = { action: Action.READ, offset: 0, length: 0 };
      let sentAtMs = 0;
      const send = () => {
        sentAtMs = reactor.nowMs;
        if (!next(step)) resolve();
        else if (step.action === Action.READ) device.read(step.offset, step.length, target.address, done);
        else if (step.action === Action.WRITE) device.write(step.offset, step.length, this.#source.address, done);
        else if (step.action === Action.TRIM) device.trim(step.offset, step.length, done);
        else device.flush(done);
      };
      const done: Completion = {
        complete: (errno) => {
          const phase = Atomics.load(this.phase, 0);
          reactor.readClock();
          addTo(this.answers, 0, 1);
          if (errno === 0 && phase === Phase.MEASURING) this.#record(step, reactor.nowMs - sentAtMs);
          if (errno !== 0) reject(systemError(errno, describe(step)));
          else if (phase === Phase.STOPPING) resolve();
          else send();
        },
      };
      send();
    });
  }

  #record({ action, length }: Step, latencyMs: number): void {
    (action === Action.FLUSH ? this.flushLatencies : this.latencies).record(latencyMs);
    addTo(this.tallies, action, 1);
    if (action === Action.READ || action === Action.WRITE) addTo(this.tallies, Tally.BYTES, length);
  }
}
