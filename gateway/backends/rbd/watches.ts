/**
 * librbd reports header changes and coming snapshots by calling C functions on threads of its own.
 * Ours is `sem_post`, so each report only raises a counter that JS reads: no foreign thread ever waits for
 * a worker, and a change is counted before the peer that made it is acknowledged.
 */
import { Block } from '../../../native/arena.js';
import { errnoOf } from '../../../native/errors.js';
import { type Address, type Out, viewOf } from '../../../native/ffi.js';
import { declareResource } from '../../../native/leftovers.js';
import { libc } from '../../../native/libc.js';
import { librbd } from '../../../native/librbd.js';
import { cephResult } from './ceph-context.js';
import type { Caller } from './ceph-pool.js';
import type { RbdImage } from './rbd-image.js';

const COUNTERS_BYTES = 64;
/** The index of the number of quiesce requests answered, which lies behind the `sem_t`. */
const ANSWERED = 8;
const QUIESCE_POLL_MS = 50;

export function takeCounters(): Block {
  const block = Block.take(COUNTERS_BYTES);
  block.bytes.fill(0, 0, COUNTERS_BYTES);
  return block;
}

export const countersAt = (address: Address) => new Int32Array(viewOf(address, COUNTERS_BYTES).buffer);

export class HeaderWatch {
  readonly #block = takeCounters();
  readonly #counters = countersAt(this.#block.address);
  readonly #watch: Out<number> = [0];

  constructor(private readonly image: RbdImage) {
    const result = librbd().watchUpdates(image.handle, this.#watch, libc.countingCallback, this.#block.address);
    cephResult(result, `watch ${image.label}`);
    image.afterClose.add(() => this.#block.release());
  }

  get changeCount(): number {
    return Atomics.load(this.#counters, 0);
  }

  async stop(): Promise<void> {
    await this.image.call('stop watching', librbd().unwatchUpdates, this.#watch[0]);
  }
}

/** Answers each quiesce request exactly once, as librbd insists. The returned function ends the watch. */
export function answerQuiesce(image: Address, watch: number, address: Address, drain: () => Promise<void>) {
  const counters = countersAt(address);
  let isAnswering = false;
  const timer = setInterval(async () => {
    if (isAnswering || Atomics.load(counters, 0) === counters[ANSWERED]) return;
    isAnswering = true;
    const errno = await drain().then(() => 0, errnoOf);
    Atomics.add(counters, ANSWERED, 1);
    librbd().completeQuiesce(image, watch, -errno);
    isAnswering = false;
  }, QUIESCE_POLL_MS);
  return async (caller: Caller) => {
    await caller(librbd().unwatchQuiesce, image, watch);
    clearInterval(timer);
  };
}

/** Has `drain` run before every snapshot, which fails if `drain` does. Returns the function that ends this. */
export function drainBeforeSnapshots(image: RbdImage, drain: () => Promise<void>): () => Promise<void> {
  const block = takeCounters();
  const watch: Out<number> = [0];
  const result = librbd().watchQuiesce(image.handle, libc.countingCallback, libc.idleCallback, block.address, watch);
  cephResult(result, `watch ${image.label} for snapshots`);
  const undeclare = declareResource({
    kind: 'rbd-quiesce-watch',
    image: image.handle,
    watch: watch[0],
    counters: block.address,
  });
  const stop = answerQuiesce(image.handle, watch[0], block.address, drain);
  return async () => {
    undeclare();
    await stop(image.caller(`stop watching ${image.label}`));
    block.release();
  };
}
