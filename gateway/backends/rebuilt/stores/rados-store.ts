import { withBlock } from '../../../../native/arena.js';
import { BlockingCalls } from '../../../../native/blocking-calls.js';
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { type Address, type Out, stringIn, viewOf } from '../../../../native/ffi.js';
import { librados } from '../../../../native/librados.js';
import { ListItem, radosObjects } from '../../../../native/librados-objects.js';
import { getUint64LE } from '../../../../native/memory.js';
import { CephClient, type CephOptions, type CephPool, cephResult } from '../../rbd/ceph-client.js';
import type { PoolPlace } from './address.js';
import { type ObjectFacts, type ObjectStore, OmapBuilder } from './object-store.js';
import { OBJECTS_IN_FLIGHT } from './visit-all.js';

const BATCH_ENTRIES = 1024;
const TIMEOUT_OPTION = 'rados_osd_op_timeout';
const DEFAULT_TIMEOUT_S = 30;
/** How long a question may queue, on top of the cluster's own timeout. */
const QUEUE_ALLOWANCE_MS = 10_000;
const STALL_REMEDY = 'Check `ceph health detail`';
const CAPS_REMEDY = "Give the Ceph user the caps mon 'allow r' and osd 'allow r'";
const REMEDIES = {
  [Errno.EPERM]: CAPS_REMEDY,
  [Errno.EACCES]: CAPS_REMEDY,
  [Errno.ETIMEDOUT]: STALL_REMEDY,
};

const poolName = Buffer.alloc(4096);

/** It has no terminator. */
function listedName(items: DataView, at: number): string {
  return viewOf(getUint64LE(items, at + ListItem.NAME), getUint64LE(items, at + ListItem.NAME_BYTES)).toString();
}

function timeoutSecondsOf(client: CephClient): number {
  const configured = Buffer.alloc(64);
  librados().getConfig(client.handle, TIMEOUT_OPTION, configured, configured.length);
  return Number(stringIn(configured));
}

/** By default Ceph waits for ever for an object whose OSDs are gone, and recovery must get past it. */
export async function connectWithTimeout(ceph: CephOptions): Promise<CephClient> {
  const client = await CephClient.share(ceph);
  if (timeoutSecondsOf(client) > 0) return client;
  const settings = { ...ceph.settings, [TIMEOUT_OPTION]: String(DEFAULT_TIMEOUT_S) };
  return CephClient.share({ ...ceph, settings }).finally(() => client.close());
}

/** The objects of a pool, through librados alone. */
export class RadosStore implements ObjectStore {
  readonly place: PoolPlace;
  readonly snapshotId: number | undefined;
  readonly hasGaps = false;
  readonly hasMetGuesses = false;
  readonly #rados = radosObjects();
  readonly #pool: Address;
  readonly #close: () => Promise<void>;
  readonly #threads: BlockingCalls;
  /** A question is several calls, with memory between them. Unlike a read, it does not queue for ever. */
  readonly #questions: BlockingCalls;
  readonly #patienceMs: number;
  /** Salvage would never end if it sat out the timeout again for each piece of a dead object. */
  readonly #timedOut: Set<string> | undefined;

  /** It takes `pool` over, since a pool handle reads one snapshot only. */
  constructor(
    pool: CephPool,
    place: PoolPlace,
    snapshotId: number | undefined,
    readonly toleratesTimeouts: boolean,
  ) {
    this.#timedOut = toleratesTimeouts ? new Set() : undefined;
    this.#pool = pool.handle;
    this.#close = () => pool.close();
    this.#patienceMs = timeoutSecondsOf(pool.client) * 1000 + QUEUE_ALLOWANCE_MS;
    cephResult(this.#rados.poolName(pool.handle, poolName, poolName.length), `find the name of pool ${place.pool}`);
    this.place = { ...place, pool: stringIn(poolName) };
    const policy = { limit: OBJECTS_IN_FLIGHT, remedy: STALL_REMEDY };
    this.#threads = new BlockingCalls(`an OSD of pool ${this.place.pool}`, policy);
    this.#questions = new BlockingCalls(this.#threads.subject, policy);
    this.snapshotId = snapshotId;
    if (snapshotId !== undefined) this.#rados.readAtSnapshot(pool.handle, snapshotId);
  }

  /** Closes the pool, but never under a call. */
  close(): Promise<void> {
    return this.#questions.afterCalls(() => this.#threads.afterCalls(this.#close));
  }

  doubtAbout(): undefined {}

  #ask<Result>(action: string, question: () => Promise<Result>): Promise<Result> {
    return this.#questions.promptly(action, question, { patienceMs: this.#patienceMs });
  }

  #unlessAbsent(result: number, name: string): number | undefined {
    if (result === -Errno.ETIMEDOUT) this.#timedOut?.add(name);
    if (result !== -Errno.ENOENT) return cephResult(result, `read ${name} in pool ${this.place.pool}`, REMEDIES);
    // A pool that was deleted answers as if each object were a hole.
    if (this.#rados.poolName(this.#pool, poolName, poolName.length) >= 0) return undefined;
    throw new BlockgateError(Errno.EIO, `cannot read ${name}: the pool ${this.place.pool} has been deleted`);
  }

  async read(name: string, offset: number, length: number, address: Address): Promise<number | undefined> {
    if (this.#timedOut?.has(name)) return this.#unlessAbsent(-Errno.ETIMEDOUT, name);
    const result = await this.#threads.native(this.#rados.read, this.#pool, name, address, length, offset);
    return this.#unlessAbsent(result, name);
  }

  async stat(name: string): Promise<ObjectFacts | undefined> {
    if (this.#timedOut?.has(name)) this.#unlessAbsent(-Errno.ETIMEDOUT, name);
    const rados = this.#rados;
    // Only the asynchronous call tells the object's version.
    return this.#ask(`examine ${name}`, () =>
      withBlock(8, async (size) => {
        const out: Out<Address> = [0];
        rados.createAio(0, 0, 0, out);
        const [aio] = out;
        try {
          this.#unlessAbsent(rados.startStat(this.#pool, name, aio, size.address, 0), name);
          await this.#threads.native(rados.awaitAio, aio);
          if (this.#unlessAbsent(rados.aioResult(aio), name) === undefined) return undefined;
          return { sizeBytes: getUint64LE(size.view, 0), version: String(rados.aioObjectVersion(aio)) };
        } finally {
          rados.releaseAio(aio);
        }
      }),
    );
  }

  async omap(name: string, keyPrefix = ''): Promise<Map<string, Buffer>> {
    if (this.#timedOut?.has(name)) this.#unlessAbsent(-Errno.ETIMEDOUT, name);
    const omap = new OmapBuilder(name);
    for (let after: string | undefined = ''; after !== undefined; ) {
      const start: string = after;
      after = await this.#ask(`read ${name}`, () => this.#readOmapBatch(name, start, keyPrefix, omap));
    }
    return omap.entries;
  }

  /** Resolves to the last key, if more follow. */
  #readOmapBatch(name: string, after: string, keyPrefix: string, omap: OmapBuilder): Promise<string | undefined> {
    const rados = this.#rados;
    return withBlock(1, async (hasMore) => {
      const operation = rados.createReadOp();
      const iterator: Out<Address> = [0];
      rados.addOmapRead(operation, after, keyPrefix, BATCH_ENTRIES, iterator, hasMore.address, 0);
      try {
        const result = await this.#threads.native(rados.runReadOp, operation, this.#pool, name, 0);
        // An erasure-coded pool has no omaps.
        if (result === -Errno.EOPNOTSUPP || this.#unlessAbsent(result, name) === undefined) return undefined;
        let lastKey: string | undefined;
        const [key, value, keyBytes, valueBytes]: [Out<Address>, Out<Address>, Out<number>, Out<number>] = [
          [0],
          [0],
          [0],
          [0],
        ];
        while (rados.nextOmapEntry(iterator[0], key, value, keyBytes, valueBytes) === 0 && key[0] !== 0) {
          lastKey = viewOf(key[0], keyBytes[0]).toString();
          omap.add(lastKey, Buffer.from(viewOf(value[0], valueBytes[0])));
        }
        return hasMore.bytes[0] !== 0 && lastKey !== after ? lastKey : undefined;
      } finally {
        rados.releaseOmap(iterator[0]);
        rados.releaseReadOp(operation);
      }
    });
  }

  async *names(): AsyncGenerator<string[]> {
    const rados = this.#rados;
    const [cursor, end] = [rados.firstCursor(this.#pool), rados.endCursor(this.#pool)];
    try {
      while (!rados.isAtEnd(this.#pool, cursor)) {
        yield await withBlock(BATCH_ENTRIES * ListItem.BYTES, async ({ address, view }) => {
          const result = await this.#threads.native(
            rados.list,
            this.#pool,
            cursor,
            end,
            BATCH_ENTRIES,
            null,
            0,
            address,
            [cursor],
          );
          const length = cephResult(result, `list the objects of pool ${this.place.pool}`, REMEDIES);
          const names = Array.from({ length }, (_, index) => listedName(view, index * ListItem.BYTES));
          rados.releaseItems(length, address);
          return names;
        });
      }
    } finally {
      rados.releaseCursor(this.#pool, cursor);
      rados.releaseCursor(this.#pool, end);
    }
  }
}
