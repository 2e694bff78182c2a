/** librados, as rados/librados.h declares it. Failures are negative errnos. */
import { type Address, lazyLibrary, type Out } from './ffi.js';

export const CEPH_LIBRARY_REMEDY = "Install Ceph's client libraries (Debian: apt-get install librbd1)";

export const librados = lazyLibrary('librados.so.2', CEPH_LIBRARY_REMEDY, (bind) => ({
  create: bind<[Out<Address>, string, string, number]>('int rados_create2(_Out_ uintptr_t *, str, str, uint64_t)'),
  context: bind<[Address]>('uintptr_t rados_cct(uintptr_t)'),
  createWithContext: bind<[Out<Address>, Address]>('int rados_create_with_context(_Out_ uintptr_t *, uintptr_t)'),
  readConfigFile: bind<[Address, string | null]>('int rados_conf_read_file(uintptr_t, str)'),
  parseEnvironment: bind<[Address, null]>('int rados_conf_parse_env(uintptr_t, str)'),
  setConfig: bind<[Address, string, string]>('int rados_conf_set(uintptr_t, str, str)'),
  getConfig: bind<[Address, string, Buffer, number]>('int rados_conf_get(uintptr_t, str, void *, size_t)'),
  connect: bind<[Address]>('int rados_connect(uintptr_t)'),
  shutdown: bind<[Address], void>('void rados_shutdown(uintptr_t)'),
  clusterId: bind<[Address, Buffer, number]>('int rados_cluster_fsid(uintptr_t, void *, size_t)'),
  ownAddresses: bind<[Address, Out<Address>]>('int rados_getaddrs(uintptr_t, _Out_ uintptr_t *)'),
  monitorCommand: bind<[Address, string[], number, null, 0, Out<Address>, Out<number>, Out<Address>, Out<number>]>(
    `int rados_mon_command(uintptr_t, const char **, size_t, str, size_t,
       _Out_ uintptr_t *, _Out_ size_t *, _Out_ uintptr_t *, _Out_ size_t *)`,
  ),
  freeBuffer: bind<[Address], void>('void rados_buffer_free(uintptr_t)'),

  openPool: bind<[Address, string, Out<Address>]>('int rados_ioctx_create(uintptr_t, str, _Out_ uintptr_t *)'),
  openPoolById: bind<[Address, number, Out<Address>]>('int rados_ioctx_create2(uintptr_t, int64_t, _Out_ uintptr_t *)'),
  closePool: bind<[Address], void>('void rados_ioctx_destroy(uintptr_t)'),
  poolName: bind<[Address, number, Buffer, number]>(
    'int rados_pool_reverse_lookup(uintptr_t, int64_t, void *, size_t)',
  ),
  poolId: bind<[Address]>('int64_t rados_ioctx_get_id(uintptr_t)'),
  tryWhenFull: bind<[Address], void>('void rados_set_pool_full_try(uintptr_t)'),
  awaitLatestMap: bind<[Address]>('int rados_wait_for_latest_osdmap(uintptr_t)'),
  /** Calls a method of an object class on the OSD, and returns the length of its answer. */
  callClass: bind<[Address, object: string, className: string, method: string, Buffer, number, Buffer, number]>(
    'int rados_exec(uintptr_t, str, str, str, void *, size_t, void *, size_t)',
  ),
  /** Returns the number of holders. Each text has a buffer and a length, and the last three have one for each holder. */
  listLockers: bind<[Address, object: string, lock: string, isExclusive: Out<number>, ...(Buffer | Out<number>)[]]>(
    `ssize_t rados_list_lockers(uintptr_t, str, str, _Out_ int *, void *, _Inout_ size_t *, void *, _Inout_ size_t *,
       void *, _Inout_ size_t *, void *, _Inout_ size_t *)`,
  ),
  breakLock: bind<[Address, object: string, lock: string, client: string, cookie: string]>(
    'int rados_break_lock(uintptr_t, str, str, str, str)',
  ),
  /** Both callbacks get `argument` first. Notices are not acknowledged, so their senders wait until the watch ends. */
  watch: bind<[Address, object: string, watch: Out<number>, onNotice: Address, onError: Address, argument: Address]>(
    'int rados_watch2(uintptr_t, str, _Out_ uint64_t *, uintptr_t, uintptr_t, uintptr_t)',
  ),
  checkWatch: bind<[Address, watch: number]>('int rados_watch_check(uintptr_t, uint64_t)'),
  unwatch: bind<[Address, watch: number]>('int rados_unwatch2(uintptr_t, uint64_t)'),
  awaitWatchCallbacks: bind<[client: Address]>('int rados_watch_flush(uintptr_t)'),
  setNamespace: bind<[Address, string], void>('void rados_ioctx_set_namespace(uintptr_t, str)'),
}));
