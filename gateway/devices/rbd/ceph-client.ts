/** Connections to a Ceph cluster, found as Ceph's own tools find it. */
import { parseArgs } from 'node:util';
import { BlockgateError, describeErrno, Errno, systemError } from '../../../native/errors.js';
import { type Address, type Out, offThread, stringAt, stringIn, viewOf } from '../../../native/ffi.js';
import { declareResource } from '../../../native/leftovers.js';
import { libc } from '../../../native/libc.js';
import { librados } from '../../../native/librados.js';
import { withDeadline } from '../../deadline.js';

export interface CephOptions {
  conf?: string | undefined;
  /** The user, without "client.". */
  id?: string | undefined;
  keyring?: string | undefined;
  /** Ceph options that override the configuration, such as mon_host. May hold a key: never log them. */
  settings?: Record<string, string> | undefined;
}

const CONNECT_TIMEOUT_S = 5;
/** How long a step of opening something may wait for the cluster. I/O itself waits for ever. */
export const CEPH_OPEN_TIMEOUT_MS = 15_000;

/** Blockgate caches and orders writes itself; a second cache would answer writes before Ceph has them. */
const REQUIRED_SETTINGS = {
  rbd_cache: 'false',
  rbd_io_scheduler: 'none',
  rbd_disable_zero_copy_writes: 'false',
  rbd_clone_copy_on_read: 'false',
  rbd_blocklist_on_break_lock: 'true',
  log_to_stderr: 'false',
  err_to_stderr: 'false',
};

/** Returns the result of a Ceph call, or throws its error. `action` completes the sentence "cannot ...". */
export function cephResult(result: number, action: string, remedies: Record<number, string> = {}): number {
  if (result >= 0) return result;
  const forbidden = result === -Errno.EPERM || result === -Errno.EACCES;
  const capsRemedy = "Give the Ceph user the caps mon 'profile rbd' and osd 'profile rbd'";
  throw systemError(-result, action, remedies[-result] ?? (forbidden ? capsRemedy : undefined));
}

export function clusterStalled(action: string): BlockgateError {
  return new BlockgateError(Errno.ETIMEDOUT, `cannot ${action}: the cluster does not answer`, 'Check `ceph status`');
}

/** librados reads CEPH_ARGS, except for the options that the tools take before they create a client. */
function identityFromEnvironment() {
  const text = { type: 'string' } as const;
  const { values } = parseArgs({
    args: (process.env.CEPH_ARGS ?? '').split(/\s+/).filter(Boolean),
    options: { id: text, user: text, name: { ...text, short: 'n' }, conf: { ...text, short: 'c' }, cluster: text },
    strict: false,
  });
  const { id, user, name, conf, cluster } = values as Record<string, string | undefined>;
  return { name: name ?? `client.${id ?? user ?? 'admin'}`, conf, cluster: cluster ?? 'ceph' };
}

function configValue(handle: Address, key: string): string {
  const value = Buffer.alloc(4096);
  return librados().getConfig(handle, key, value, value.length) < 0 ? '' : stringIn(value);
}

/** A configured client that never connects. Real clients share its context: threads, log and settings. */
interface Template {
  handle: Address;
  name: string;
  /** Clients of one context connect in turn: Ceph aborts the process if two start its network threads at once. */
  lastConnect: Promise<number>;
}

function createTemplate(options: CephOptions): Template {
  const rados = librados();
  const fromEnvironment = identityFromEnvironment();
  const name = options.id === undefined ? fromEnvironment.name : `client.${options.id.replace(/^client\./, '')}`;
  const out: Out<Address> = [0];
  cephResult(rados.create(out, fromEnvironment.cluster, name, 0), `create the Ceph client ${name}`);
  const [handle] = out;
  try {
    const set = (key: string, value: string) => cephResult(rados.setConfig(handle, key, value), `set Ceph's ${key}`);
    set('client_mount_timeout', String(CONNECT_TIMEOUT_S));
    const conf = options.conf ?? fromEnvironment.conf;
    const readResult = rados.readConfigFile(handle, conf ?? null);
    const namedConf = conf ?? process.env.CEPH_CONF;
    if (namedConf || readResult !== -Errno.ENOENT) {
      const remedy = 'Point --conf or CEPH_CONF at a valid ceph.conf';
      if (readResult < 0)
        throw systemError(-readResult, `read the Ceph configuration ${namedConf ?? ''}`.trim(), remedy);
    }
    cephResult(rados.parseEnvironment(handle, null), 'understand CEPH_ARGS');
    if (options.keyring !== undefined) set('keyring', options.keyring);
    for (const [key, value] of Object.entries({ ...options.settings, ...REQUIRED_SETTINGS })) set(key, value);
    return { handle, name, lastConnect: Promise.resolve(0) };
  } catch (error) {
    rados.shutdown(handle);
    throw error;
  }
}

function connectError(errno: number, name: string, monitors: string): BlockgateError {
  if (errno === Errno.EACCES || errno === Errno.EPERM) {
    return new BlockgateError(
      errno,
      `Ceph refused the key of ${name}`,
      'Check --id and --keyring against `ceph auth ls`',
    );
  }
  if (monitors === '') {
    return new BlockgateError(errno, 'no Ceph monitors are configured', 'Point --conf or CEPH_CONF at your ceph.conf');
  }
  if (errno === Errno.ENOENT) {
    return new BlockgateError(errno, `found no Ceph key for ${name}`, 'Name the keyring that holds it with --keyring');
  }
  const cause = `cannot reach the Ceph monitors at ${monitors}: ${describeErrno(errno)}`;
  return new BlockgateError(errno, cause, 'Check mon_host in ceph.conf, and that the cluster is running');
}

const templates = new Map<string, Template>();

export class CephClient {
  readonly #undeclare: () => void;
  #users = 1;
  #onClosed = () => {};

  /** A client of its own. Ceph fences whole clients, so whatever takes a lock needs one. */
  static async connect(options: CephOptions): Promise<CephClient> {
    const rados = librados();
    const key = JSON.stringify(options);
    const template = templates.get(key) ?? createTemplate(options);
    templates.set(key, template);
    const out: Out<Address> = [0];
    cephResult(rados.createWithContext(out, rados.context(template.handle)), 'create a Ceph client');
    const client = new CephClient(out[0], template.name);
    const failure = (errno: number) => connectError(errno, template.name, configValue(template.handle, 'mon_host'));
    const connecting = template.lastConnect.then(() => offThread(rados.connect, client.handle));
    template.lastConnect = connecting.catch(() => 0);
    const timedOut = () => failure(Errno.ETIMEDOUT);
    const result = await withDeadline(connecting, CEPH_OPEN_TIMEOUT_MS, timedOut, () => client.close());
    if (result === 0) return client;
    await client.close();
    throw failure(-result);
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
    const connecting = CephClient.connect(options);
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
  async monitorCommand(command: { prefix: string } & Record<string, unknown>): Promise<unknown> {
    const rados = librados();
    const output: Out<Address> = [0];
    const outputBytes: Out<number> = [0];
    const status: Out<Address> = [0];
    const request = [JSON.stringify({ ...command, format: 'json' })];
    const result = await offThread(
      rados.monitorCommand,
      this.handle,
      request,
      1,
      null,
      0,
      output,
      outputBytes,
      status,
      [0],
    );
    const text = viewOf(output[0], outputBytes[0]).toString();
    rados.freeBuffer(output[0]);
    rados.freeBuffer(status[0]);
    cephResult(result, `run \`ceph ${command.prefix}\``);
    return text.trim() === '' ? undefined : JSON.parse(text);
  }

  /** An I/O context on a pool, given by name or id. It keeps the client open until it is closed. */
  async openPool(pool: string | number, namespace = ''): Promise<CephPool> {
    const rados = librados();
    const out: Out<Address> = [0];
    const result = await (typeof pool === 'string'
      ? offThread(rados.openPool, this.handle, pool, out)
      : offThread(rados.openPoolById, this.handle, pool, out));
    cephResult(result, `open the Ceph pool ${pool}`, { [Errno.ENOENT]: 'List the pools with `ceph osd pool ls`' });
    const [handle] = out;
    rados.setNamespace(handle, namespace);
    const undeclare = declareResource({ kind: 'rados-pool', handle });
    this.#users++;
    const close = () => {
      undeclare();
      rados.closePool(handle);
      return this.close();
    };
    const abandon = () => {
      undeclare();
      this.#undeclare();
    };
    return { handle, client: this, close, abandon };
  }

  async close(): Promise<void> {
    if (--this.#users > 0) return;
    this.#onClosed();
    this.#undeclare();
    await offThread(librados().shutdown, this.handle);
  }
}

export interface CephPool {
  readonly handle: Address;
  readonly client: CephClient;
  close(): Promise<void>;
  /** In place of `close`: leaves the pool and its client open for the life of the process. */
  abandon(): void;
}

/** Ceph prints one address with and without its protocol and brackets. */
export function plainAddress(address: string): string {
  return address.replace(/^\[?(?:v[12]|any):/, '').replace(/(\/\d+).*$/, '$1');
}
