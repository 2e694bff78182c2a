/** libcryptsetup, as libcryptsetup.h declares it. It reads headers and opens key slots; the kernel takes no part. */
import { type Address, lazyLibrary, type Out } from './ffi.js';

type Header = Address;

const REMEDY = 'Install libcryptsetup (Debian: apt-get install libcryptsetup12)';
/** Node exports an OpenSSL of its own, which must not stand in for the one that the library was built against. */
const LOADING = { prefersOwnSymbols: true };

export const ANY_SLOT = -1;
export const SlotState = { ACTIVE: 2, ACTIVE_LAST: 3 } as const;
export const FLAGS_OF_REQUIREMENTS = 1;
/** In `struct crypt_pbkdf_type` and `struct crypt_params_integrity`. Both fit in `STRUCT_BYTES`. */
export const Field = { ITERATIONS: 20, MEMORY_KIB: 24, TAG_BYTES: 20 } as const;
export const STRUCT_BYTES = 256;

export const cryptsetup = lazyLibrary(
  'libcryptsetup.so.12',
  REMEDY,
  (bind) => ({
    setLogCallback: bind<[0, Address, 0], void>('void crypt_set_log_callback(uintptr_t, uintptr_t, uintptr_t)'),
    open: bind<[Out<Header>, string]>('int crypt_init(_Out_ uintptr_t *, str)'),
    load: bind<[Header, 0, 0]>('int crypt_load(uintptr_t, uintptr_t, uintptr_t)'),
    free: bind<[Header], void>('void crypt_free(uintptr_t)'),
    type: bind<[Header], string>('const char *crypt_get_type(uintptr_t)'),
    uuid: bind<[Header], string | null>('const char *crypt_get_uuid(uintptr_t)'),
    cipher: bind<[Header], string | null>('const char *crypt_get_cipher(uintptr_t)'),
    cipherMode: bind<[Header], string | null>('const char *crypt_get_cipher_mode(uintptr_t)'),
    keyBytes: bind<[Header]>('int crypt_get_volume_key_size(uintptr_t)'),
    sectorBytes: bind<[Header]>('int crypt_get_sector_size(uintptr_t)'),
    /** This and the next count 512 bytes. */
    dataOffset: bind<[Header], number | bigint>('uint64_t crypt_get_data_offset(uintptr_t)'),
    ivOffset: bind<[Header], number | bigint>('uint64_t crypt_get_iv_offset(uintptr_t)'),
    integrity: bind<[Header, Buffer]>('int crypt_get_integrity_info(uintptr_t, void *)'),
    flags: bind<[Header, number, Out<number>]>('int crypt_persistent_flags_get(uintptr_t, int, _Out_ uint32_t *)'),
    slotCount: bind<[string]>('int crypt_keyslot_max(str)'),
    slotState: bind<[Header, number]>('int crypt_keyslot_status(uintptr_t, int)'),
    slotArea: bind<[Header, number, Out<number>, Out<number>]>(
      'int crypt_keyslot_area(uintptr_t, int, _Out_ uint64_t *, _Out_ uint64_t *)',
    ),
    slotCost: bind<[Header, number, Buffer]>('int crypt_keyslot_get_pbkdf(uintptr_t, int, void *)'),
    openSlot: bind<[Header, number, Address, Out<number>, Address, number]>(
      'int crypt_volume_key_get(uintptr_t, int, uintptr_t, _Inout_ size_t *, uintptr_t, size_t)',
    ),
    verifyKey: bind<[Header, Address, number]>('int crypt_volume_key_verify(uintptr_t, uintptr_t, size_t)'),
  }),
  LOADING,
);

const sinceVersion24 = lazyLibrary(
  'libcryptsetup.so.12',
  REMEDY,
  (bind) => ({ dumpJson: bind<[Header, Out<string>, 0]>('int crypt_dump_json(uintptr_t, _Out_ str *, uint32_t)') }),
  LOADING,
);

/** A LUKS2 header's JSON. Undefined for LUKS1, and before libcryptsetup 2.4. */
export function jsonOf(header: Header): string | undefined {
  const text: Out<string> = [''];
  try {
    return sinceVersion24().dumpJson(header, text, 0) < 0 ? undefined : text[0];
  } catch {
    return undefined;
  }
}
