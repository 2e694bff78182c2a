/** Tells the operator what goes wrong on the data path. It reads shared memory, so a stuck worker cannot hide. */
import type { FailureBox } from '../../gateway/failure-box.js';
import { log } from '../../gateway/log.js';
import { READ_ONLY_REFUSAL } from '../../gateway/nbd/protocol.js';
import type { WorkerHandle } from '../../gateway/workers/worker-handle.js';
import { warnOfPartialSector } from '../sources/raw-warnings.js';
import { FROZEN_REMEDY, isFrozen } from '../sources/source.js';
import type { OpenVolume } from './open-volume.js';

const SAMPLE_MS = 250;
/** A request, or a worker, that has given no answer for this long is stalled. */
const STALLED_MS = 5000;
/** An export's failures get a line at most this often, and so do its refusals. */
const FAILURE_LINE_MS = 5000;

export interface Stall {
  /** Those that a stuck worker has not read yet are not among them. */
  requests: number;
  seconds: number;
  isWorkerStuck: boolean;
}

/** Completes the sentence "the export is stalled: ...". */
export function describeStall({ requests, seconds, isWorkerStuck }: Stall): string {
  if (isWorkerStuck) return `its worker thread has not answered for ${seconds} s`;
  return requests === 1
    ? `a request has waited for ${seconds} s`
    : `${requests} requests are waiting, the oldest for ${seconds} s`;
}

export class VolumeWatch {
  /** By export name. */
  stalls = new Map<string, Stall>();
  /** Those that are open, and those on their way out. */
  readonly #watched = new Set<OpenVolume>();
  readonly #checkedSizes = new WeakMap<OpenVolume, number>();
  readonly #pingedAtMs = new WeakMap<WorkerHandle, number>();
  readonly #loggedAtMs = new WeakMap<FailureBox, number>();
  readonly #timer = setInterval(() => this.sample(), SAMPLE_MS).unref();

  constructor(private readonly volumes: { readonly open: OpenVolume[] }) {}

  get watched(): OpenVolume[] {
    return [...this.#watched];
  }

  sample(): void {
    const nowMs = performance.now();
    for (const volume of this.volumes.open) this.#watched.add(volume);
    const stalls = new Map<string, Stall>();
    for (const volume of this.#watched) {
      const isOver = volume.worker.hasEnded || (volume.isClosed && volume.users === 0);
      if (volume.stats.size > 0) this.#checkSize(volume);
      this.#logFailures(volume, nowMs, isOver);
      if (isOver) this.#watched.delete(volume);
      else this.#findStalls(volume, nowMs, stalls);
    }
    this.#logChanges(stalls);
    this.stalls = stalls;
  }

  /** Checks the open volumes now, where `sample` would wait for their first use. */
  checkSizes(): void {
    for (const volume of this.volumes.open) this.#checkSize(volume);
  }

  #checkSize(volume: OpenVolume): void {
    const { sizeBytes } = volume.facts;
    if (this.#checkedSizes.get(volume) !== sizeBytes) warnOfPartialSector(volume.label, sizeBytes);
    this.#checkedSizes.set(volume, sizeBytes);
  }

  #findStalls({ worker, stats, plan }: OpenVolume, nowMs: number, stalls: Map<string, Stall>): void {
    const silentMs = this.#silenceOf(worker, nowMs);
    const isSilent = silentMs >= STALLED_MS;
    for (const name of stats.size > 0 ? stats.keys() : [plan.exportName]) {
      const pending = stats.get(name)?.pending;
      pending?.closeCohort(nowMs);
      const { requests = 0, longestWaitMs = 0 } = pending?.backlog(nowMs, STALLED_MS) ?? {};
      if (requests === 0 && !isSilent) continue;
      // A worker that may block is silent whenever its disk is.
      const isWorkerStuck = isSilent && !(worker.tenants.mayBlock && requests > 0);
      stalls.set(name, { requests, seconds: Math.floor(Math.max(longestWaitMs, silentMs) / 1000), isWorkerStuck });
    }
  }

  /** For how long the worker has owed an answer to a call that takes it no work. */
  #silenceOf(worker: WorkerHandle, nowMs: number): number {
    const pingedAtMs = this.#pingedAtMs.get(worker);
    if (pingedAtMs !== undefined) return nowMs - pingedAtMs;
    this.#pingedAtMs.set(worker, nowMs);
    const forget = () => this.#pingedAtMs.delete(worker);
    worker.rpc.call('ping').then(forget, forget);
    return 0;
  }

  /** Whether a worker is not answering at all, as while it waits for its one volume's disk. */
  get hasSilentWorker(): boolean {
    const nowMs = performance.now();
    return this.watched.some(({ worker }) => nowMs - (this.#pingedAtMs.get(worker) ?? nowMs) >= STALLED_MS);
  }

  #logChanges(stalls: Map<string, Stall>): void {
    for (const [name, stall] of stalls) {
      if (!this.stalls.has(name))
        log.warn(`the export "${name}" is stalled: ${describeStall(stall)}`, { export: name });
    }
    for (const [name, { seconds }] of this.stalls) {
      if (!stalls.has(name))
        log.warn(`the export "${name}" is no longer stalled, after ${seconds} s`, { export: name });
    }
  }

  #logFailures({ stats, label, plan }: OpenVolume, nowMs: number, isLastChance: boolean): void {
    const report = (box: FailureBox, level: 'warn' | 'error', name: string, verb: string) => {
      if (!isLastChance && nowMs - (this.#loggedAtMs.get(box) ?? -Infinity) < FAILURE_LINE_MS) return;
      const failure = box.take();
      if (failure === undefined) return;
      this.#loggedAtMs.set(box, nowMs);
      const { text, leftOut } = failure;
      const others = leftOut > 0 ? ` (and ${leftOut} more, left out)` : '';
      const remedy = isFrozen(plan.source) && text.endsWith(READ_ONLY_REFUSAL) ? `. ${FROZEN_REMEDY}` : '';
      log[level](`the export "${name}" ${verb} a ${text}${others}${remedy}`, { export: name, source: label, leftOut });
    };
    for (const [name, { failures, refusals }] of stats) {
      report(failures, 'error', name, 'failed');
      report(refusals, 'warn', name, 'refused');
    }
  }

  stop(): void {
    clearInterval(this.#timer);
    this.sample();
  }
}
