/** The part of librbd that serves I/O, as rbd/librbd.h declares it. Failures are negative errnos. */
import { type Address, lazyLibrary, type Out } from './ffi.js';
import { CEPH_LIBRARY_REMEDY } from './librados.js';

type Image = Address;
type Aio = Address;
type Open = [pool: Address, name: string, image: Out<Image>, snapshot: null];
type Transfer = [Image, offset: number, length: number, memory: Address, Aio];
type VectorTransfer = [Image, vector: Address, count: number, offset: number, Aio];

export const RbdFeature = {
  EXCLUSIVE_LOCK: 1 << 2,
  OBJECT_MAP: 1 << 3,
  FAST_DIFF: 1 << 4,
  JOURNALING: 1 << 6,
  MIGRATING: 1 << 9,
  NON_PRIMARY: 1 << 10,
  DIRTY_CACHE: 1 << 11,
} as const;
export const RBD_NOTIFY_BY_EVENTFD = 2;
export const RBD_LOCK_EXCLUSIVE = 0;
export const RBD_ZERO_THICK = 1;

export const librbd = lazyLibrary('librbd.so.1', CEPH_LIBRARY_REMEDY, (bind) => ({
  open: bind<Open>('int rbd_open(uintptr_t, str, _Out_ uintptr_t *, str)'),
  openReadOnly: bind<Open>('int rbd_open_read_only(uintptr_t, str, _Out_ uintptr_t *, str)'),
  openById: bind<Open>('int rbd_open_by_id(uintptr_t, str, _Out_ uintptr_t *, str)'),
  openByIdReadOnly: bind<Open>('int rbd_open_by_id_read_only(uintptr_t, str, _Out_ uintptr_t *, str)'),
  chooseSnapshot: bind<[Image, number]>('int rbd_snap_set_by_id(uintptr_t, uint64_t)'),
  invalidateCache: bind<[Image]>('int rbd_invalidate_cache(uintptr_t)'),
  close: bind<[Image]>('int rbd_close(uintptr_t)'),
  id: bind<[Image, Buffer, number]>('int rbd_get_id(uintptr_t, void *, size_t)'),
  stat: bind<[Image, Buffer, number]>('int rbd_stat(uintptr_t, void *, size_t)'),
  objectPrefix: bind<[Image, Buffer, number]>('int rbd_get_block_name_prefix(uintptr_t, void *, size_t)'),
  dataPoolId: bind<[Image]>('int64_t rbd_get_data_pool_id(uintptr_t)'),
  size: bind<[Image, Out<number>]>('int rbd_get_size(uintptr_t, _Out_ uint64_t *)'),
  features: bind<[Image, Out<number>]>('int rbd_get_features(uintptr_t, _Out_ uint64_t *)'),
  stripeUnit: bind<[Image, Out<number>]>('int rbd_get_stripe_unit(uintptr_t, _Out_ uint64_t *)'),
  stripeCount: bind<[Image, Out<number>]>('int rbd_get_stripe_count(uintptr_t, _Out_ uint64_t *)'),
  listConfig: bind<[Image, Buffer, Out<number>]>('int rbd_config_image_list(uintptr_t, void *, _Inout_ int *)'),
  freeConfig: bind<[Buffer, number], void>('void rbd_config_image_list_cleanup(void *, int)'),
  diffIterate: bind<[Image, string | null, number, number, number, number, Address, 0]>(
    'int rbd_diff_iterate2(uintptr_t, str, uint64_t, uint64_t, uint8_t, uint8_t, uintptr_t, uintptr_t)',
  ),

  acquireLock: bind<[Image, number]>('int rbd_lock_acquire(uintptr_t, int)'),
  listWatchers: bind<[Image, Buffer, Out<number>]>('int rbd_watchers_list(uintptr_t, void *, _Inout_ size_t *)'),
  freeWatchers: bind<[Buffer, number], void>('void rbd_watchers_list_cleanup(void *, size_t)'),

  watchUpdates: bind<[Image, Out<number>, callback: Address, argument: Address]>(
    'int rbd_update_watch(uintptr_t, _Out_ uint64_t *, uintptr_t, uintptr_t)',
  ),
  unwatchUpdates: bind<[Image, number]>('int rbd_update_unwatch(uintptr_t, uint64_t)'),
  watchQuiesce: bind<[Image, onQuiesce: Address, onUnquiesce: Address, argument: Address, Out<number>]>(
    'int rbd_quiesce_watch(uintptr_t, uintptr_t, uintptr_t, uintptr_t, _Out_ uint64_t *)',
  ),
  completeQuiesce: bind<[Image, number, number], void>('void rbd_quiesce_complete(uintptr_t, uint64_t, int)'),
  unwatchQuiesce: bind<[Image, number]>('int rbd_quiesce_unwatch(uintptr_t, uint64_t)'),

  setNotification: bind<[Image, number, number]>('int rbd_set_image_notification(uintptr_t, int, int)'),
  pollEvents: bind<[Image, Address, number]>('int rbd_poll_io_events(uintptr_t, uintptr_t, int)'),
  createAio: bind<[argument: number, callback: 0, out: Address]>(
    'int rbd_aio_create_completion(uintptr_t, uintptr_t, uintptr_t)',
  ),
  aioArgument: bind<[Aio]>('uintptr_t rbd_aio_get_arg(uintptr_t)'),
  aioResult: bind<[Aio]>('ssize_t rbd_aio_get_return_value(uintptr_t)'),
  releaseAio: bind<[Aio], void>('void rbd_aio_release(uintptr_t)'),
  read: bind<Transfer>('int rbd_aio_read(uintptr_t, uint64_t, size_t, uintptr_t, uintptr_t)'),
  write: bind<Transfer>('int rbd_aio_write(uintptr_t, uint64_t, size_t, uintptr_t, uintptr_t)'),
  readVector: bind<VectorTransfer>('int rbd_aio_readv(uintptr_t, uintptr_t, int, uint64_t, uintptr_t)'),
  writeVector: bind<VectorTransfer>('int rbd_aio_writev(uintptr_t, uintptr_t, int, uint64_t, uintptr_t)'),
  discard: bind<[Image, number, number, Aio]>('int rbd_aio_discard(uintptr_t, uint64_t, uint64_t, uintptr_t)'),
  writeZeroes: bind<[Image, number, number, Aio, number, 0]>(
    'int rbd_aio_write_zeroes(uintptr_t, uint64_t, size_t, uintptr_t, int, int)',
  ),
  flush: bind<[Image, Aio]>('int rbd_aio_flush(uintptr_t, uintptr_t)'),
}));
