import type { BlockDevice } from '../../gateway/device.js';
import { narrowRange } from '../../gateway/ranges.js';
import { GIB, SYSTEM_PAGE_BYTES } from '../../native/memory.js';
import { type Sink, transfer } from './transfer.js';
import { type Work, zeroRange } from './work.js';

/** Space comes back at least this often, so that an interrupted run has not been in vain. */
const MAX_RUN_BYTES = GIB;

/** Frees every aligned unit of `holeBytes` that holds only zeroes, and resolves to their sum. Nobody else may write. */
export async function freeZeroes(
  device: BlockDevice,
  holeBytes: number,
  { signal, onProgress }: Work,
): Promise<number> {
  // A block device is zeroed in whole pages.
  const grainBytes = Math.max(holeBytes, SYSTEM_PAGE_BYTES);
  let runStart = 0;
  let freedBytes = 0;
  // Zeroes are gathered into runs, since RBD removes an object only if it is given all of it at once.
  const endRun = (end: number, nextStart: number) => {
    const run = narrowRange({ offset: runStart, length: end - runStart }, holeBytes);
    runStart = nextStart;
    freedBytes += run.length;
    return zeroRange(device, run, 'free', { signal });
  };
  const sink: Sink = {
    isSequential: true,
    data: ({ offset, length }) => endRun(offset, offset + length),
    async zeroes({ offset, length }, isHole) {
      const end = offset + length;
      if (isHole) await endRun(offset, end);
      else if (end % MAX_RUN_BYTES === 0) await endRun(end, end);
    },
  };
  await transfer(device, sink, {
    grainBytes,
    signal,
    onProgress: (doneBytes) => onProgress?.(doneBytes, device.sizeBytes),
  });
  await endRun(device.sizeBytes, device.sizeBytes);
  return freedBytes;
}
