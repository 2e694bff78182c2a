import { type BlockDevice, type Range, ZeroFlag } from '../../gateway/device.js';
import { completed } from '../../gateway/io/device-io.js';
import { ZERO_STEP_BYTES } from './copy-device.js';
import { extentsOf } from './extents.js';
import { throwIfInterrupted } from './transfer.js';
import { unlessStalled } from './watched-device.js';

export interface Work {
  /** Stops the work, which then rejects. */
  signal?: AbortSignal | undefined;
  onProgress?: ((doneBytes: number, totalBytes: number) => void) | undefined;
}

/** Zeroes a range in steps, between which it can be stopped. */
export async function zeroRange(device: BlockDevice, range: Range, space: 'keep' | 'free', work: Work): Promise<void> {
  const flags = space === 'keep' ? ZeroFlag.KEEP_ALLOCATED : 0;
  for (let doneBytes = 0; doneBytes < range.length; ) {
    throwIfInterrupted(work.signal);
    const [at, length] = [range.offset + doneBytes, Math.min(ZERO_STEP_BYTES, range.length - doneBytes)];
    const zeroing = completed(`zero ${length} bytes at ${at}`, (done) => device.zero(at, length, flags, done));
    await unlessStalled([device], zeroing);
    doneBytes += length;
    work.onProgress?.(doneBytes, range.length);
  }
}

/** Makes a range read as zeroes and frees what it can, leaving its holes alone. */
export async function zeroData(device: BlockDevice, range: Range, work: Work): Promise<void> {
  for await (const extent of extentsOf(device, [range])) {
    const onProgress = (doneBytes: number) => work.onProgress?.(extent.offset - range.offset + doneBytes, range.length);
    if (extent.isHole) onProgress(extent.length);
    else await zeroRange(device, extent, 'free', { signal: work.signal, onProgress });
  }
}

/** A callback for work that knows how far it has come. It throws once the work is to stop. */
export function stepReporter(work: Work, totalBytes: number): (doneBytes: number) => void {
  return (doneBytes) => {
    throwIfInterrupted(work.signal);
    work.onProgress?.(doneBytes, totalBytes);
  };
}
