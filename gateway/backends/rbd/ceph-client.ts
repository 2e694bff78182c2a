/** Connections to a Ceph cluster. */
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { Errno, errnoOf } from '../../../native/errors.js';
import { type Address, type Out, offThread, stringAt, stringIn, viewOf } from '../../../native/ffi.js';
import { declareResource } from '../../../native/leftovers.js';
import { libc } from '../../../native/libc.js';
import { librados } from '../../../native/librados.js';
import { type CephOptions, cephResult, connectError, templateFor } from './ceph-context.js';
import { CephPool } from './ceph-pool.js';

export { type CephOptions, cephResult } from './ceph-context.js';
export type { CephPool };

type MonitorCommand = { prefix: string } & Record<string, unknown>;

/** Ceph 18 before 18.2.5 prints numbers that JSON does not have. They become null. */
export function parseCephJson(text: string): unknown {
  return JSON.parse(text.replace(/("(?:[^"\\]|\\.)*")|-?\b(?:inf|nan)\b/gi, (_, quoted) => quoted ?? 'null'));
}

export class CephClient {
  readonly #calls = new BlockingCalls("Ceph's monitor", { remedy: 'Check `ceph status`' });
  readonly #undeclare: () => void;
  #users = 1;
  #onClosed = () => {};

  static readonly #spares = new Map<string, CephClient[]>();

  /** A client of its own. Ceph fences whole clients, so whatever takes a lock needs one. */
  static async connect(options: CephOptions): Promise<CephClient> {
    return CephClient.#spares.get(JSON.stringify(options))?.pop() ?? CephClient.#connectAnew(options);
  }

  /** Does the work of one later `connect` now. */
  static async connectAhead(options: CephOptions): Promise<void> {
    const key = JSON.stringify(options);
    const client = await CephClient.#connectAnew(options);
    CephClient.#spares.set(key, [...(CephClient.#spares.get(key) ?? []), client]);
  }

  static async #connectAnew(options: CephOptions): Promise<CephClient> {
    const rados = librados();
    const template = templateFor(options);
    const out: Out<Address> = [0];
    cephResult(rados.createWithContext(out, rados.context(template.handle)), 'create a Ceph client');
    const client = new CephClient(out[0], template.name);
    const errno = await client.#calls
      .promptly('connect', () => template.connects.native(rados.connect, client.handle))
      .then((result) => -result, errnoOf);
    if (errno === 0) return client;
    await client.close();
    throw connectError(errno, template);
  }

  static readonly #shared = new Map<string, Promise<CephClient>>();

  /** The client that all of this thread's readers of a cluster share. Each closes it. */
  static async share(options: CephOptions): Promise<CephClient> {
    const key = JSON.stringify(options);
    const existing = await CephClient.#shared.get(key);
    if (existing !== undefined && existing.#users > 0) {
      existing.#users++;
      return existing;
    }
    if (CephClient.#shared.has(key)) return CephClient.share(options);
    const connecting = CephClient.#connectAnew(options);
    const forget = () => CephClient.#shared.delete(key);
    CephClient.#shared.set(key, connecting);
    connecting.then((client) => {
      client.#onClosed = forget;
    }, forget);
    return connecting;
  }

  private constructor(
    readonly handle: Address,
    readonly userName: string,
  ) {
    this.#undeclare = declareResource({ kind: 'rados-client', handle });
  }

  get clusterId(): string {
    const id = Buffer.alloc(40);
    cephResult(librados().clusterId(this.handle, id, id.length), "read the cluster's id");
    return stringIn(id);
  }

  /** As locks and watches name this client: IP:PORT/NONCE. */
  get address(): string {
    const out: Out<Address> = [0];
    cephResult(librados().ownAddresses(this.handle, out), "read the client's address");
    const address = stringAt(out[0]);
    libc.free(out[0]);
    return plainAddress(address);
  }

  /** Runs a monitor command, such as `{ prefix: 'health' }`, and returns its JSON output. */
  async monitorCommand(command: MonitorCommand): Promise<unknown> {
    const text = await this.monitorText(command);
    return text.trim() === '' ? undefined : parseCephJson(text);
  }

  monitorText(command: MonitorCommand): Promise<string> {
    const rados = librados();
    const action = `run \`ceph ${command.prefix}\``;
    const request = JSON.stringify({ ...command, format: 'json' });
    return this.#calls.promptly(action, async () => {
      const [output, outputBytes, status]: [Out<Address>, Out<number>, Out<Address>] = [[0], [0], [0]];
      const args = [output, outputBytes, status, [0] as Out<number>] as const;
      const result = await offThread(rados.monitorCommand, this.handle, [request], 1, null, 0, ...args);
      const text = viewOf(output[0], outputBytes[0]).toString();
      rados.freeBuffer(output[0]);
      rados.freeBuffer(status[0]);
      cephResult(result, action);
      return text;
    });
  }

  /** From here on, an OSD takes this client's requests only once it knows what the monitors know now. */
  async awaitLatestMap(): Promise<void> {
    const action = "get Ceph's OSD map";
    cephResult(await this.#calls.ask(action, librados().awaitLatestMap, this.handle), action);
  }

  /** An I/O context on a pool, given by name or id. It keeps the client open until it is closed. */
  async openPool(pool: string | number, namespace = ''): Promise<CephPool> {
    const rados = librados();
    const action = `open the Ceph pool ${pool}`;
    const out: Out<Address> = [0];
    this.#users++;
    try {
      const result = await this.#calls.promptly(
        action,
        () =>
          typeof pool === 'string'
            ? offThread(rados.openPool, this.handle, pool, out)
            : offThread(rados.openPoolById, this.handle, pool, out),
        { discard: (late) => late === 0 && rados.closePool(out[0]) },
      );
      cephResult(result, action, { [Errno.ENOENT]: 'List the pools with `ceph osd pool ls`' });
    } catch (error) {
      await this.close();
      throw error;
    }
    rados.setNamespace(out[0], namespace);
    return new CephPool(out[0], this);
  }

  /** It stays open for the life of the process. */
  abandon(): void {
    this.#undeclare();
  }

  async close(): Promise<void> {
    if (--this.#users > 0) return;
    this.#onClosed();
    await this.#calls.afterCalls(() => {
      this.#undeclare();
      return this.#calls.ask('leave the cluster', librados().shutdown, this.handle).catch(() => {});
    });
  }
}

/** Ceph prints one address with and without its protocol and brackets. */
export function plainAddress(address: string): string {
  return address.replace(/^\[?(?:v[12]|any):/, '').replace(/(\/\d+).*$/, '$1');
}
