/** The part of librbd that lists, makes and removes images. Failures are negative errnos. */
import { type Address, lazyLibrary, type Out } from './ffi.js';
import { CEPH_LIBRARY_REMEDY } from './librados.js';

type Image = Address;
type IoContext = Address;
type Options = Address;

export const RbdOption = { ORDER: 2, STRIPE_UNIT: 3, STRIPE_COUNT: 4, DATA_POOL: 10, CLONE_FORMAT: 12 } as const;
export const RBD_LAYERING = 1;
export const SnapshotType = { USER: 0, GROUP: 1, TRASH: 2, MIRROR: 3 } as const;
export const RBD_MIRROR_ENABLED = 1;
export const RBD_OBJECT_MAP_INVALID = 1;
export const RBD_FAST_DIFF_INVALID = 2;

/** The sizes of C structures, and where their fields are. */
export const ImageSpec = { BYTES: 16, ID: 0, NAME: 8 } as const;
export const LinkedImageSpec = {
  BYTES: 48,
  POOL_ID: 0,
  POOL: 8,
  NAMESPACE: 16,
  ID: 24,
  NAME: 32,
  IS_IN_TRASH: 40,
} as const;
export const SnapshotSpec = { BYTES: 24, TYPE: 8, NAME: 16 } as const;
export const GroupSnapshot = { BYTES: 24, GROUP: 8, NAME: 16 } as const;
export const MirrorInfo = { BYTES: 16, STATE: 8, IS_PRIMARY: 12 } as const;
export const SnapshotEntry = { BYTES: 24, ID: 0, SIZE: 8, NAME: 16 } as const;

export const librbdAdmin = lazyLibrary('librbd.so.1', CEPH_LIBRARY_REMEDY, (bind) => ({
  list: bind<[IoContext, Buffer, Out<number>]>('int rbd_list2(uintptr_t, void *, _Inout_ size_t *)'),
  freeList: bind<[Buffer, number], void>('void rbd_image_spec_list_cleanup(void *, size_t)'),
  listNamespaces: bind<[IoContext, Buffer, Out<number>]>('int rbd_namespace_list(uintptr_t, void *, _Inout_ size_t *)'),
  hasNamespace: bind<[IoContext, string, Buffer]>('int rbd_namespace_exists(uintptr_t, str, void *)'),

  createOptions: bind<[Out<Options>], void>('void rbd_image_options_create(_Out_ uintptr_t *)'),
  setOption: bind<[Options, number, number]>('int rbd_image_options_set_uint64(uintptr_t, int, uint64_t)'),
  setTextOption: bind<[Options, number, string]>('int rbd_image_options_set_string(uintptr_t, int, str)'),
  freeOptions: bind<[Options], void>('void rbd_image_options_destroy(uintptr_t)'),
  create: bind<[IoContext, string, number, Options]>('int rbd_create4(uintptr_t, str, uint64_t, uintptr_t)'),
  clone: bind<[IoContext, parent: string, snapshot: string, IoContext, child: string, Options]>(
    'int rbd_clone3(uintptr_t, str, str, uintptr_t, str, uintptr_t)',
  ),
  rename: bind<[IoContext, string, string]>('int rbd_rename(uintptr_t, str, str)'),
  remove: bind<[IoContext, string, onProgress: Address, 0]>(
    'int rbd_remove_with_progress(uintptr_t, str, uintptr_t, uintptr_t)',
  ),
  resize: bind<[Image, number, onProgress: Address, 0]>(
    'int rbd_resize_with_progress(uintptr_t, uint64_t, uintptr_t, uintptr_t)',
  ),
  mirrorInfo: bind<[Image, Buffer, number]>('int rbd_mirror_image_get_info(uintptr_t, void *, size_t)'),
  freeMirrorInfo: bind<[Buffer], void>('void rbd_mirror_image_get_info_cleanup(void *)'),
  flags: bind<[Image, Out<number>]>('int rbd_get_flags(uintptr_t, _Out_ uint64_t *)'),

  parent: bind<[Image, Buffer, Buffer]>('int rbd_get_parent(uintptr_t, void *, void *)'),
  overlap: bind<[Image, Out<number>]>('int rbd_get_overlap(uintptr_t, _Out_ uint64_t *)'),
  freeSnapshotSpec: bind<[Buffer], void>('void rbd_snap_spec_cleanup(void *)'),
  listChildren: bind<[Image, Buffer, Out<number>]>('int rbd_list_children3(uintptr_t, void *, _Inout_ size_t *)'),
  freeLinkedImages: bind<[Buffer, number], void>('void rbd_linked_image_spec_list_cleanup(void *, size_t)'),

  listSnapshots: bind<[Image, Buffer, Out<number>]>('int rbd_snap_list(uintptr_t, void *, _Inout_ int *)'),
  freeSnapshots: bind<[Buffer], void>('void rbd_snap_list_end(void *)'),
  snapshotType: bind<[Image, number, Out<number>]>('int rbd_snap_get_namespace_type(uintptr_t, uint64_t, _Out_ int *)'),
  groupSnapshot: bind<[Image, number, Buffer, number]>(
    'int rbd_snap_get_group_namespace(uintptr_t, uint64_t, void *, size_t)',
  ),
  freeGroupSnapshot: bind<[Buffer, number]>('int rbd_snap_group_namespace_cleanup(void *, size_t)'),
  createTime: bind<[Image, Buffer]>('int rbd_get_create_timestamp(uintptr_t, void *)'),
  modifyTime: bind<[Image, Buffer]>('int rbd_get_modify_timestamp(uintptr_t, void *)'),
  snapshotTime: bind<[Image, number, Buffer]>('int rbd_snap_get_timestamp(uintptr_t, uint64_t, void *)'),
  isProtected: bind<[Image, string, Out<number>]>('int rbd_snap_is_protected(uintptr_t, str, _Out_ int *)'),
  createSnapshot: bind<[Image, string]>('int rbd_snap_create(uintptr_t, str)'),
  removeSnapshot: bind<[Image, string]>('int rbd_snap_remove(uintptr_t, str)'),
  rollBack: bind<[Image, string, onProgress: Address, 0]>(
    'int rbd_snap_rollback_with_progress(uintptr_t, str, uintptr_t, uintptr_t)',
  ),
}));
