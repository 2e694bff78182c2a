import { BlockingCalls } from '../../../native/blocking-calls.js';
import type { Address, NativeFunction } from '../../../native/ffi.js';
import { declareResource } from '../../../native/leftovers.js';
import { librados } from '../../../native/librados.js';
import { KIB } from '../../../native/memory.js';
import type { CephClient } from './ceph-client.js';

export const OSD_REMEDY = 'See `ceph health detail`: an OSD or a placement group may be down, or the pool full';
/** Enough for the images that one lost placement group stalls to leave threads for the pool's others. */
const CALLS_PER_POOL = 48;
const CLASS_OUTPUT_BYTES = 8 * KIB;

/** Who makes a call decides what it is charged to, and how long it may take. */
export type Caller = <Args extends unknown[]>(call: NativeFunction<Args, number>, ...args: Args) => Promise<number>;

export interface ClassCall {
  object: string;
  /** CLASS.METHOD */
  method: string;
  input?: Buffer | undefined;
  maxOutputBytes?: number;
}

/** An I/O context: one namespace of one pool. */
export class CephPool {
  readonly id: number;
  readonly #calls = new BlockingCalls('Ceph', { isOuter: true, limit: Infinity, remedy: OSD_REMEDY });
  readonly #borrowers = new Set<Promise<unknown>>();
  readonly #undeclare: () => void;

  constructor(
    readonly handle: Address,
    readonly client: CephClient,
  ) {
    this.id = librados().poolId(handle);
    this.#undeclare = declareResource({ kind: 'rados-pool', handle });
  }

  /** From now on, a full pool carries out what adds no data, and fails the rest instead of holding it. */
  tryWhenFull(): void {
    librados().tryWhenFull(this.handle);
  }

  /** A call that waits for as long as it takes, and that the caller must see out before it closes the pool. */
  readonly charge: Caller = (call, ...args) =>
    BlockingCalls.of(`the Ceph pool ${this.id}`, { limit: CALLS_PER_POOL }).native(call, ...args);

  /** As `BlockingCalls.promptly`. The task makes its calls through `charge`, and closing waits for it. */
  readonly promptly = this.#calls.promptly.bind(this.#calls);

  /** Keeps the handle open while `task` runs, without keeping whoever closes the pool waiting. */
  during<Result>(task: () => Promise<Result>): Promise<Result> {
    const running = task().finally(() => this.#borrowers.delete(running));
    this.#borrowers.add(running);
    return running;
  }

  ask<Args extends unknown[]>(action: string, call: NativeFunction<Args, number>, ...args: Args): Promise<number> {
    return this.promptly(action, () => this.charge(call, ...args));
  }

  /** Has the OSD run a method of an object class. `result` is a negative errno if it failed. */
  async callClass(caller: Caller, { object, method, input = Buffer.alloc(0), maxOutputBytes }: ClassCall) {
    const [className = '', name = ''] = method.split('.');
    const output = Buffer.alloc(maxOutputBytes ?? CLASS_OUTPUT_BYTES);
    const args = [object, className, name, input, input.length, output, output.length] as const;
    const result = await caller(librados().callClass, this.handle, ...args);
    return { result, output: output.subarray(0, Math.max(result, 0)) };
  }

  async close(): Promise<void> {
    if (this.#borrowers.size > 0) return void Promise.allSettled(this.#borrowers).then(() => this.close());
    return this.#calls.afterCalls(() => {
      this.#undeclare();
      librados().closePool(this.handle);
      return this.client.close();
    });
  }

  /** In place of `close`: leaves the pool and its client open for the life of the process. */
  abandon(): void {
    this.#undeclare();
    this.client.abandon();
  }
}
