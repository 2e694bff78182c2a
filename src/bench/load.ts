import { randomFillSync } from 'node:crypto';
import { addTo } from '../../cache/contracts.js';
import type { BlockDevice, Completion } from '../../gateway/device.js';
import { reactor } from '../../gateway/io/reactor.js';
import { Block } from '../../native/arena.js';
import { systemError } from '../../native/errors.js';
import { LatencyHistogram } from './latency-histogram.js';
import { blockPicker, type Pattern } from './patterns.js';

export interface Workload {
  blockBytes: number;
  /** Requests in flight on each connection. */
  depth: number;
  connections: number;
  writePercent: number;
  pattern: Pattern;
  zipfSkew: number;
  /** How much of the volume is used, from its start. */
  spanBytes: number;
}

/** In shared memory, by which the main thread steers the load. */
export const Phase = { WARMING: 0, MEASURING: 1, STOPPING: 2 } as const;
export const Tally = { READS: 0, WRITES: 1 } as const;

/** Keeps requests in flight on one thread's connections. It allocates nothing per request. */
export class Load {
  readonly latencies = new LatencyHistogram();
  /** Indexed by `Tally`. */
  readonly tallies = new Float64Array(2);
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

  /** Resolves once the phase is STOPPING and all is answered. Rejects at the first failure. */
  async run(device: BlockDevice, connectionIndex: number): Promise<void> {
    const { blockBytes, depth, connections, pattern, zipfSkew, spanBytes } = this.workload;
    const nextBlock = blockPicker(pattern, Math.floor(spanBytes / blockBytes), zipfSkew, connectionIndex / connections);
    // Nobody looks at what is read, so one buffer does for all, and stays in the processor's cache.
    const target = Block.take(blockBytes);
    await Promise.all(Array.from({ length: depth }, () => this.#runLane(device, nextBlock, target)));
  }

  #runLane(device: BlockDevice, nextBlock: () => number, target: Block): Promise<void> {
    const { blockBytes, writePercent } = this.workload;
    return new Promise((resolve, reject) => {
      const sent = { isWrite: false, offset: 0, atMs: 0 };
      const send = () => {
        sent.isWrite = writePercent > 0 && Math.random() * 100 < writePercent;
        sent.offset = nextBlock() * blockBytes;
        sent.atMs = reactor.nowMs;
        if (sent.isWrite) device.write(sent.offset, blockBytes, this.#source.address, done);
        else device.read(sent.offset, blockBytes, target.address, done);
      };
      const done: Completion = {
        complete: (errno) => {
          const phase = Atomics.load(this.phase, 0);
          reactor.readClock();
          addTo(this.answers, 0, 1);
          if (errno === 0 && phase === Phase.MEASURING) {
            this.latencies.record(reactor.nowMs - sent.atMs);
            addTo(this.tallies, sent.isWrite ? Tally.WRITES : Tally.READS, 1);
          }
          if (errno !== 0)
            reject(systemError(errno, `${sent.isWrite ? 'write' : 'read'} ${blockBytes} bytes at ${sent.offset}`));
          else if (phase === Phase.STOPPING) resolve();
          else send();
        },
      };
      send();
    });
  }
}
