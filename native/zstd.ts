/** libzstd, since Node 20 has no zstd of its own. */
import { type Address, lazyLibrary, offThread } from './ffi.js';

/** A size, or an error code: as a signed number, that is negative. */
type Outcome = number | bigint;

const zstd = lazyLibrary('libzstd.so.1', 'Install libzstd1', (bind) => ({
  frameBytes: bind<[Address, number], Outcome>('ssize_t ZSTD_findFrameCompressedSize(uintptr_t, size_t)'),
  decompress: bind<[Address, number, Address, number], Outcome>(
    'ssize_t ZSTD_decompress(uintptr_t, size_t, uintptr_t, size_t)',
  ),
  errorName: bind<[Outcome], string>('const char *ZSTD_getErrorName(ssize_t)'),
}));

function sizeOf(outcome: Outcome): number {
  if (outcome < 0) throw new Error(zstd().errorName(outcome));
  return Number(outcome);
}

/** Decodes frames, on a thread, until they have given `maxBytes`, and resolves to what they gave. The rest is ignored. */
export async function decompressZstd(
  input: Address,
  inputBytes: number,
  output: Address,
  maxBytes: number,
): Promise<number> {
  let filledBytes = 0;
  for (let at = 0; filledBytes < maxBytes && at < inputBytes; ) {
    const frameBytes = sizeOf(zstd().frameBytes(input + at, inputBytes - at));
    const decoding = offThread(zstd().decompress, output + filledBytes, maxBytes - filledBytes, input + at, frameBytes);
    const madeBytes = sizeOf(await decoding);
    // Otherwise a pack could cost a trip to a thread for every nine bytes, and give nothing.
    if (madeBytes === 0) break;
    filledBytes += madeBytes;
    at += frameBytes;
  }
  return filledBytes;
}
