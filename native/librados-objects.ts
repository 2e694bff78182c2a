/** The calls of librados that read objects. None that writes, watches or locks is bound here. */
import { type Address, lazyLibrary, type Out } from './ffi.js';
import { CEPH_LIBRARY_REMEDY } from './librados.js';

/** `rados_object_list_item`: a length and a pointer each for the name, the namespace and the locator. */
export const ListItem = { BYTES: 48, NAME_BYTES: 0, NAME: 8 } as const;

export const radosObjects = lazyLibrary('librados.so.2', CEPH_LIBRARY_REMEDY, (bind) => ({
  poolName: bind<[Address, Buffer, number]>('int rados_ioctx_get_pool_name(uintptr_t, void *, uint32_t)'),
  readAtSnapshot: bind<[Address, number], void>('void rados_ioctx_snap_set_read(uintptr_t, uint64_t)'),
  read: bind<[Address, string, Address, number, number]>('int rados_read(uintptr_t, str, uintptr_t, size_t, uint64_t)'),

  createAio: bind<[0, 0, 0, Out<Address>]>(
    'int rados_aio_create_completion(uintptr_t, uintptr_t, uintptr_t, _Out_ uintptr_t *)',
  ),
  startStat: bind<[Address, string, Address, Address, 0]>(
    'int rados_aio_stat(uintptr_t, str, uintptr_t, uintptr_t, uintptr_t)',
  ),
  awaitAio: bind<[Address]>('int rados_aio_wait_for_complete(uintptr_t)'),
  aioResult: bind<[Address]>('int rados_aio_get_return_value(uintptr_t)'),
  aioObjectVersion: bind<[Address], number | bigint>('uint64_t rados_aio_get_version(uintptr_t)'),
  releaseAio: bind<[Address], void>('void rados_aio_release(uintptr_t)'),

  createReadOp: bind<[]>('uintptr_t rados_create_read_op()'),
  addOmapRead: bind<[Address, string, string, number, Out<Address>, Address, 0], void>(
    'void rados_read_op_omap_get_vals2(uintptr_t, str, str, uint64_t, _Out_ uintptr_t *, uintptr_t, uintptr_t)',
  ),
  runReadOp: bind<[Address, Address, string, 0]>('int rados_read_op_operate(uintptr_t, uintptr_t, str, int)'),
  releaseReadOp: bind<[Address], void>('void rados_release_read_op(uintptr_t)'),
  nextOmapEntry: bind<[Address, Out<Address>, Out<Address>, Out<number>, Out<number>]>(
    'int rados_omap_get_next2(uintptr_t, _Out_ uintptr_t *, _Out_ uintptr_t *, _Out_ size_t *, _Out_ size_t *)',
  ),
  releaseOmap: bind<[Address], void>('void rados_omap_get_end(uintptr_t)'),

  firstCursor: bind<[Address]>('uintptr_t rados_object_list_begin(uintptr_t)'),
  endCursor: bind<[Address]>('uintptr_t rados_object_list_end(uintptr_t)'),
  isAtEnd: bind<[Address, Address]>('int rados_object_list_is_end(uintptr_t, uintptr_t)'),
  releaseCursor: bind<[Address, Address], void>('void rados_object_list_cursor_free(uintptr_t, uintptr_t)'),
  /** Moves the cursor that its last argument points at. */
  list: bind<[Address, Address, Address, number, null, 0, Address, Out<Address>]>(
    'int rados_object_list(uintptr_t, uintptr_t, uintptr_t, size_t, str, size_t, uintptr_t, _Inout_ uintptr_t *)',
  ),
  releaseItems: bind<[number, Address], void>('void rados_object_list_free(size_t, uintptr_t)'),
}));
