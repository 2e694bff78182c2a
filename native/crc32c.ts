/** CRC-32C in the processor's own instructions, which Ceph's libraries carry and Node does not. */
import koffi from 'koffi';
import { type Address, lazyLibrary } from './ffi.js';
import { CEPH_LIBRARY_REMEDY } from './librados.js';

/** The register after the bytes, from `initial`. Neither is inverted. */
export type Crc32c = (initial: number, address: Address, length: number) => number;

export const loadCrc32c = lazyLibrary('librados.so.2', CEPH_LIBRARY_REMEDY, (bind): Crc32c => {
  const fastest = bind<[]>('uintptr_t ceph_choose_crc32()')();
  return koffi.decode(BigInt(fastest), koffi.proto('uint32_t', ['uint32_t', 'uintptr_t', 'uint32_t']));
});
