import { Errno } from '../../../native/errors.js';
import { type Address, type NativeFunction, type Out, offThread, stringField, stringIn } from '../../../native/ffi.js';
import { declareResource } from '../../../native/leftovers.js';
import { librbd } from '../../../native/librbd.js';
import { withDeadline } from '../../deadline.js';
import { CEPH_OPEN_TIMEOUT_MS, type CephClient, type CephPool, cephResult, clusterStalled } from './ceph-client.js';

export interface RbdName {
  pool: string;
  /** Empty for the default namespace. */
  namespace: string;
  image: string;
  snapshot?: string | undefined;
}

export function formatRbdName({ pool, namespace, image, snapshot }: RbdName): string {
  return `rbd:${[pool, namespace, image].filter(Boolean).join('/')}${snapshot === undefined ? '' : `@${snapshot}`}`;
}

export interface RbdLayout {
  objectPrefix: string;
  objectBytes: number;
  stripeUnitBytes: number;
  stripeCount: number;
  dataPoolId: number;
}

/** An open librbd image. Any query may wait for the cluster, so all run off the thread. */
export class RbdImage {
  readonly label: string;
  wasFenced = false;
  /** librbd holds an operation that it will never complete. Closing would wait for that, so the image is left. */
  isWedged = false;
  wasClosedCleanly = false;
  readonly #undeclare: () => void;
  readonly #calls = new Set<Promise<number>>();
  #isClosed = false;

  /**
   * `unwatched` opens without a watch: it needs no write caps and never takes the lock, but it does not
   * learn of later changes to the header. The image keeps the client open until it is closed.
   */
  static async open(client: CephClient, name: RbdName, mode: 'watched' | 'unwatched'): Promise<RbdImage> {
    const rbd = librbd();
    const action = `open ${formatRbdName(name)}`;
    const out: Out<Address> = [0];
    const open = mode === 'watched' ? rbd.open : rbd.openReadOnly;
    const where = formatRbdName({ ...name, image: name.snapshot === undefined ? '' : name.image, snapshot: undefined });
    const listCommand = name.snapshot === undefined ? `vol list ${where}/` : `snap list ${where}`;
    const pool = await client.openPool(name.pool, name.namespace);
    const opening = offThread(open, pool.handle, name.image, out, name.snapshot ?? null).then(async (result) => {
      if (result < 0) await pool.close();
      cephResult(result, action, { [Errno.ENOENT]: `See what exists with \`blockgate ${listCommand}\`` });
      return new RbdImage(out[0], pool, name);
    });
    return withDeadline(
      opening,
      CEPH_OPEN_TIMEOUT_MS,
      () => clusterStalled(action),
      (image) => image.close(),
    );
  }

  private constructor(
    readonly handle: Address,
    readonly pool: CephPool,
    readonly name: RbdName,
  ) {
    this.label = formatRbdName(name);
    this.#undeclare = declareResource({ kind: 'rbd-image', handle });
  }

  /** Runs a librbd call on the image, off the thread. Closing waits for it. */
  call<Args extends unknown[]>(call: NativeFunction<[Address, ...Args], number>, ...args: Args): Promise<number> {
    if (this.#isClosed) return Promise.resolve(-Errno.EIO);
    const running = offThread(call, this.handle, ...args).finally(() => this.#calls.delete(running));
    this.#calls.add(running);
    return running;
  }

  async #number(query: NativeFunction<[Address, Out<number>], number>, what: string): Promise<number> {
    const out: Out<number> = [0];
    cephResult(await this.call(query, out), `read the ${what} of ${this.label}`);
    return Number(out[0]);
  }

  async #struct(query: NativeFunction<[Address, Buffer, number], number>, what: string): Promise<Buffer> {
    const struct = Buffer.alloc(256);
    cephResult(await this.call(query, struct, struct.length), `read the ${what} of ${this.label}`);
    return struct;
  }

  sizeBytes(): Promise<number> {
    return this.#number(librbd().size, 'size');
  }

  /** `RbdFeature` bits. */
  features(): Promise<number> {
    return this.#number(librbd().features, 'features');
  }

  async layout(): Promise<RbdLayout> {
    const rbd = librbd();
    return {
      objectPrefix: stringIn(await this.#struct(rbd.objectPrefix, 'object prefix')),
      objectBytes: Number((await this.#struct(rbd.stat, 'object size')).readBigUInt64LE(8)),
      stripeUnitBytes: await this.#number(rbd.stripeUnit, 'stripe unit'),
      stripeCount: await this.#number(rbd.stripeCount, 'stripe count'),
      dataPoolId: await this.call(rbd.dataPoolId),
    };
  }

  /** The librbd settings in force, which the image's and the pool's metadata may override. */
  async settings(): Promise<Map<string, string>> {
    const OPTION_BYTES = 24;
    const count: Out<number> = [1024];
    const options = Buffer.alloc(count[0] * OPTION_BYTES);
    cephResult(await this.call(librbd().listConfig, options, count), `read the settings of ${this.label}`);
    const settings = new Map<string, string>();
    for (let at = 0; at < count[0] * OPTION_BYTES; at += OPTION_BYTES) {
      settings.set(stringField(options, at), stringField(options, at + 8));
    }
    librbd().freeConfig(options, count[0]);
    return settings;
  }

  /** The clients that have the image open. */
  async watchers(): Promise<{ address: string; clientId: number }[]> {
    const WATCHER_BYTES = 24;
    const count: Out<number> = [1024];
    const watchers = Buffer.alloc(count[0] * WATCHER_BYTES);
    cephResult(await this.call(librbd().listWatchers, watchers, count), `list the users of ${this.label}`);
    const found = Array.from({ length: count[0] }, (_, index) => ({
      address: stringField(watchers, index * WATCHER_BYTES),
      clientId: Number(watchers.readBigInt64LE(index * WATCHER_BYTES + 8)),
    }));
    librbd().freeWatchers(watchers, count[0]);
    return found;
  }

  /** Waits for I/O in flight and gives up the lock. Its error only repeats what a flush has reported. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.allSettled(this.#calls);
    this.#undeclare();
    if (this.isWedged) {
      this.pool.abandon();
      return;
    }
    const result = await offThread(librbd().close, this.handle);
    this.wasClosedCleanly = result === 0 && !this.wasFenced;
    await this.pool.close();
  }
}
