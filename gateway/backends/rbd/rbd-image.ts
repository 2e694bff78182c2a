import { BlockingCalls } from '../../../native/blocking-calls.js';
import { Errno } from '../../../native/errors.js';
import { type Address, type NativeFunction, type Out, offThread, stringField, stringIn } from '../../../native/ffi.js';
import { declareResource } from '../../../native/leftovers.js';
import { librbd } from '../../../native/librbd.js';
import { librbdAdmin } from '../../../native/librbd-admin.js';
import { Cleanup } from '../../cleanup.js';
import { cephResult } from './ceph-context.js';
import { type Caller, type CephPool, OSD_REMEDY } from './ceph-pool.js';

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

/** What a name stood for when it was resolved. Ceph never gives these to anything else. */
export interface RbdIds {
  poolId: number;
  /** An image of format 1 has no id. Its object prefix stands in. */
  imageId: string;
  snapshotId?: number | undefined;
}

export const isFormat1 = ({ imageId }: RbdIds) => imageId.startsWith('rb.');

export interface RbdLayout {
  objectPrefix: string;
  objectBytes: number;
  stripeUnitBytes: number;
  stripeCount: number;
  dataPoolId: number;
}

/** An open librbd image or snapshot. Any query may wait for the cluster, so all run off the thread. */
export class RbdImage {
  readonly label: string;
  /** Known once `openImage` has resolved. */
  readonly ids: RbdIds;
  readonly calls: BlockingCalls;
  /** Frees what librbd uses for as long as the image is open. */
  readonly afterClose = new Cleanup();
  /** Whether calls wait for as long as the cluster takes, as a gateway's do once it serves the image. */
  isPatient = false;
  wasFenced = false;
  /** librbd holds an operation that it will never complete. Closing would wait for that, so the image is left. */
  isWedged = false;
  wasClosedCleanly = false;
  readonly #undeclare: () => void;
  #isClosed = false;

  /** It takes over `pool`. */
  constructor(
    readonly handle: Address,
    readonly pool: CephPool,
    readonly name: RbdName,
    /** Whether librbd hears of changes to the header, and `rbd rm` of this user. */
    readonly isWatched: boolean,
  ) {
    this.label = formatRbdName(name);
    this.ids = { poolId: pool.id, imageId: '' };
    this.calls = new BlockingCalls('Ceph', { remedy: OSD_REMEDY });
    this.#undeclare = declareResource({ kind: 'rbd-image', handle });
  }

  /** Makes calls that use the image or its pool. `action` completes the sentence "cannot ...". */
  caller(action: string): Caller {
    return async (call, ...args) => {
      if (this.#isClosed) return -Errno.EIO;
      return this.isPatient ? this.calls.native(call, ...args) : this.calls.ask(action, call, ...args);
    };
  }

  /** Runs a librbd call on the image. `verb` completes the sentence "cannot ... IMAGE". */
  call<Args extends unknown[]>(
    verb: string,
    call: NativeFunction<[Address, ...Args], number>,
    ...args: Args
  ): Promise<number> {
    return this.caller(`${verb} ${this.label}`)<[Address, ...Args]>(call, this.handle, ...args);
  }

  /** Like `call`, but a failure is thrown. */
  async demand<Args extends unknown[]>(
    verb: string,
    call: NativeFunction<[Address, ...Args], number>,
    ...args: Args
  ): Promise<number> {
    return cephResult(await this.call<Args>(verb, call, ...args), `${verb} ${this.label}`);
  }

  /** Like `demand`, for a call that needs more than arguments, such as a callback that lives as long as it runs. */
  async work(verb: string, task: (noteProgress: () => void) => Promise<number>): Promise<void> {
    const action = `${verb} ${this.label}`;
    if (this.#isClosed) cephResult(-Errno.EIO, action);
    cephResult(
      await (this.isPatient ? this.calls.run(() => task(() => {})) : this.calls.promptly(action, task)),
      action,
    );
  }

  async #number(query: NativeFunction<[Address, Out<number>], number>, what: string): Promise<number> {
    const out: Out<number> = [0];
    await this.demand(`read the ${what} of`, query, out);
    return Number(out[0]);
  }

  async #struct(query: NativeFunction<[Address, Buffer, number], number>, what: string): Promise<Buffer> {
    const struct = Buffer.alloc(256);
    await this.demand(`read the ${what} of`, query, struct, struct.length);
    return struct;
  }

  sizeBytes(): Promise<number> {
    return this.#number(librbd().size, 'size');
  }

  /** `RbdFeature` bits. */
  features(): Promise<number> {
    return this.#number(librbd().features, 'features');
  }

  /** `RBD_FAST_DIFF_INVALID` and its kin. */
  flags(): Promise<number> {
    return this.#number(librbdAdmin().flags, 'flags');
  }

  /** How much of the image shows its parent where it has no objects. */
  async overlapBytes(): Promise<number> {
    const overlap: Out<number> = [0];
    const result = await this.call('read the parent overlap of', librbdAdmin().overlap, overlap);
    if (result !== -Errno.ENOENT) cephResult(result, `read the parent overlap of ${this.label}`);
    return Number(overlap[0]);
  }

  async objectPrefix(): Promise<string> {
    return stringIn(await this.#struct(librbd().objectPrefix, 'object prefix'));
  }

  async readId(): Promise<string> {
    const prefix = await this.objectPrefix();
    return prefix.startsWith('rb.') ? prefix : stringIn(await this.#struct(librbd().id, 'id'));
  }

  async layout(): Promise<RbdLayout> {
    const rbd = librbd();
    return {
      objectPrefix: await this.objectPrefix(),
      objectBytes: Number((await this.#struct(rbd.stat, 'object size')).readBigUInt64LE(8)),
      stripeUnitBytes: await this.#number(rbd.stripeUnit, 'stripe unit'),
      stripeCount: await this.#number(rbd.stripeCount, 'stripe count'),
      dataPoolId: await this.call('find the data pool of', rbd.dataPoolId),
    };
  }

  /** The librbd settings in force, which the image's and the pool's metadata may override. */
  async settings(): Promise<Map<string, string>> {
    const OPTION_BYTES = 24;
    const count: Out<number> = [1024];
    const options = Buffer.alloc(count[0] * OPTION_BYTES);
    await this.demand('read the settings of', librbd().listConfig, options, count);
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
    await this.demand('list the users of', librbd().listWatchers, watchers, count);
    const found = Array.from({ length: count[0] }, (_, index) => ({
      address: stringField(watchers, index * WATCHER_BYTES),
      clientId: Number(watchers.readBigInt64LE(index * WATCHER_BYTES + 8)),
    }));
    librbd().freeWatchers(watchers, count[0]);
    return found;
  }

  /**
   * Waits for I/O in flight and gives up the lock. Its error would only repeat what a flush has reported. Unless the
   * image is patient, a stalled cluster is left to finish this in the background.
   */
  close(): Promise<void> {
    this.#isClosed = true;
    const closeNow = () => this.#closeNow();
    return this.calls.afterCalls(() =>
      this.isPatient ? this.calls.run(closeNow) : this.calls.promptly(`close ${this.label}`, closeNow).catch(() => {}),
    );
  }

  async #closeNow(): Promise<void> {
    this.#undeclare();
    if (this.isWedged) {
      this.pool.abandon();
    } else {
      this.wasClosedCleanly = (await offThread(librbd().close, this.handle)) === 0 && !this.wasFenced;
      await this.pool.close();
    }
    await this.afterClose.run();
  }
}
