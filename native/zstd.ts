/** libzstd, since Node 20 has no zstd of its own. */
import { lazyLibrary, offThread } from './ffi.js';

/** A size, or an error code: as a signed number, that is negative. */
type Outcome = number | bigint;

const zstd = lazyLibrary('libzstd.so.1', 'Install libzstd1', (bind) => ({
  frameBytes: bind<[Buffer, number], Outcome>('ssize_t ZSTD_findFrameCompressedSize(const void *, size_t)'),
  decompress: bind<[Buffer, number, Buffer, number], Outcome>(
    'ssize_t ZSTD_decompress(void *, size_t, const void *, size_t)',
  ),
  errorName: bind<[Outcome], string>('const char *ZSTD_getErrorName(ssize_t)'),
}));

function sizeOf(outcome: Outcome): number {
  if (outcome < 0) throw new Error(zstd().errorName(outcome));
  return Number(outcome);
}

/** Decodes frames, on a thread, until they have given `maxBytes`. What follows those is ignored. */
export async function decompressZstd(packed: Buffer, maxBytes: number): Promise<Buffer> {
  const output = Buffer.allocUnsafeSlow(maxBytes);
  let filledBytes = 0;
  for (let rest = packed; filledBytes < maxBytes && rest.length > 0; ) {
    const frameBytes = sizeOf(zstd().frameBytes(rest, rest.length));
    const room = output.subarray(filledBytes);
    const madeBytes = sizeOf(await offThread(zstd().decompress, room, room.length, rest, frameBytes));
    // Otherwise a pack could cost a trip to a thread for every nine bytes, and give nothing.
    if (madeBytes === 0) break;
    filledBytes += madeBytes;
    rest = rest.subarray(frameBytes);
  }
  return output.subarray(0, filledBytes);
}
