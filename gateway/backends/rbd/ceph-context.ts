/** The configuration of a Ceph client, found as Ceph's own tools find it. */
import { parseArgs } from 'node:util';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, describeErrno, Errno, systemError } from '../../../native/errors.js';
import { type Address, type Out, stringIn } from '../../../native/ffi.js';
import { librados } from '../../../native/librados.js';
import { GIB } from '../../../native/memory.js';

export interface CephOptions {
  conf?: string | undefined;
  /** The user, without "client.". */
  id?: string | undefined;
  keyring?: string | undefined;
  /** Ceph options that override the configuration, such as mon_host. May hold a key: never log them. */
  settings?: Record<string, string> | undefined;
}

const CONNECT_TIMEOUT_S = 5;

const REQUIRED_SETTINGS = {
  // Blockgate caches and orders writes itself; a second cache would answer writes before Ceph has them.
  rbd_cache: 'false',
  rbd_cache_policy: 'writearound',
  rbd_io_scheduler: 'none',
  // A write that librbd 16 fails by itself, as during a shrink or once the image is gone, never completes unless it
  // was copied. The copy costs no speed that can be measured.
  rbd_disable_zero_copy_writes: 'true',
  rbd_clone_copy_on_read: 'false',
  // Otherwise a stalled OSD blocks the worker that submits to it.
  rbd_non_blocking_aio: 'true',
  // Readers share a client. At the defaults, the requests of one stalled image would use up its allowance.
  objecter_inflight_ops: '16384',
  objecter_inflight_op_bytes: String(GIB),
  // For the locks of dead clients that librbd breaks itself. With an expiry, Ceph 16 sends a command that is refused.
  rbd_blocklist_on_break_lock: 'true',
  rbd_blocklist_expire_seconds: '0',
  log_to_stderr: 'false',
  err_to_stderr: 'false',
};

/** More caches, which a librbd that does not know these options does not have. */
const SETTINGS_OF_SOME_RELEASES = {
  rbd_plugins: '',
  rbd_persistent_cache_mode: 'disabled',
  rbd_parent_cache_enabled: 'false',
};

/** Returns the result of a Ceph call, or throws its error. `action` completes the sentence "cannot ...". */
export function cephResult(result: number, action: string, remedies: Record<number, string> = {}): number {
  if (result >= 0) return result;
  const forbidden = result === -Errno.EPERM || result === -Errno.EACCES;
  const capsRemedy = "Give the Ceph user the caps mon 'profile rbd' and osd 'profile rbd'";
  if ((result === -Errno.EDQUOT || result === -Errno.ENOSPC) && remedies[-result] === undefined) {
    const remedy = 'Delete or wipe something, or raise the quota: see `ceph df detail`';
    throw new BlockgateError(-result, `cannot ${action}: the pool is full`, remedy);
  }
  throw systemError(-result, action, remedies[-result] ?? (forbidden ? capsRemedy : undefined));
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
export interface Template {
  handle: Address;
  name: string;
  /** Clients of one context connect in turn: Ceph aborts the process if two start its network threads at once. */
  connects: BlockingCalls;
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
    for (const [key, value] of Object.entries(SETTINGS_OF_SOME_RELEASES)) rados.setConfig(handle, key, value);
    return { handle, name, connects: new BlockingCalls('the Ceph monitors', { limit: 1 }) };
  } catch (error) {
    rados.shutdown(handle);
    throw error;
  }
}

export function connectError(errno: number, { name, handle }: Template): BlockgateError {
  const monitors = configValue(handle, 'mon_host');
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

export function templateFor(options: CephOptions): Template {
  const key = JSON.stringify(options);
  const template = templates.get(key) ?? createTemplate(options);
  templates.set(key, template);
  return template;
}
