/** libdeflate, which unpacks a whole buffer in one call, and in native memory. A host need not have it. */
import { type Address, lazyLibrary, type Out, offThread } from './ffi.js';

type Unpack = [decoder: Address, Address, number, Address, number, readBytes: Out<number>, madeBytes: Out<number>];
const PARAMETERS = '(uintptr_t, uintptr_t, size_t, uintptr_t, size_t, _Out_ size_t *, _Out_ size_t *)';

const load = lazyLibrary('libdeflate.so.0', 'Install libdeflate0', (bind) => ({
  createDecoder: bind<[]>('uintptr_t libdeflate_alloc_decompressor()'),
  freeDecoder: bind<[Address], void>('void libdeflate_free_decompressor(uintptr_t)'),
  deflate: bind<Unpack>(`int libdeflate_deflate_decompress_ex${PARAMETERS}`),
  zlib: bind<Unpack>(`int libdeflate_zlib_decompress_ex${PARAMETERS}`),
}));

let isMissing = false;

function libraryIfThere(): ReturnType<typeof load> | undefined {
  try {
    return isMissing ? undefined : load();
  } catch {
    isMissing = true;
    return undefined;
  }
}

/** Resolves to the number of bytes made, on a thread. Undefined if the library is missing, or rejects the stream. */
export async function tryLibdeflate(
  format: 'deflate' | 'zlib',
  input: Address,
  inputBytes: number,
  output: Address,
  maxBytes: number,
): Promise<number | undefined> {
  const library = libraryIfThere();
  const decoder = library?.createDecoder();
  if (library === undefined || !decoder) return undefined;
  const madeBytes: Out<number> = [0];
  try {
    const result = await offThread(library[format], decoder, input, inputBytes, output, maxBytes, [0], madeBytes);
    return result === 0 ? madeBytes[0] : undefined;
  } finally {
    library.freeDecoder(decoder);
  }
}
