import { Cleanup } from '../../gateway/cleanup.js';
import type { BlockDevice } from '../../gateway/device.js';
import { completed, flushDevice } from '../../gateway/io/device-io.js';
import { splitRange } from '../../gateway/layout/split-range.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { MIB } from '../../native/memory.js';
import { type Sink, type TransferOptions, type TransferTotals, transfer } from './transfer.js';
import { unlessStalled } from './watched-device.js';
import { WritebackPacer } from './writeback-pacer.js';

/** The most that one request zeroes, so that a slow device still answers often. */
export const ZERO_STEP_BYTES = 64 * MIB;

export interface CopyOptions extends TransferOptions {
  /** True skips the source's zeroes, as suits a new sparse volume. False zeroes them in the target. */
  targetIsZero: boolean;
}

/** Makes `target` read as `source` does, at the same offsets, and flushes it. What lies beyond stays. */
export async function copyDevice(
  source: BlockDevice,
  target: BlockDevice,
  options: CopyOptions,
): Promise<TransferTotals> {
  if (target.readOnly) throw new BlockgateError(Errno.EROFS, 'the target is read-only');
  if (target.sizeBytes < source.sizeBytes) {
    const cause = `${source.sizeBytes} bytes do not fit in a target of ${target.sizeBytes}`;
    throw new BlockgateError(Errno.ENOSPC, cause, 'Grow the target first');
  }
  const pacer = new WritebackPacer(target);
  const sink: Sink = {
    async data({ offset, length }, address) {
      await completed(`write ${length} bytes at ${offset}`, (done) => target.write(offset, length, address, done));
      await pacer.noteWritten(length);
    },
    async zeroes(range) {
      if (options.targetIsZero) return;
      for (const { offset, length } of splitRange(range, ZERO_STEP_BYTES))
        await completed(`zero ${length} bytes at ${offset}`, (done) => target.zero(offset, length, 0, done));
    },
  };
  const copyAndFlush = Cleanup.always((cleanup) => {
    cleanup.add(() => pacer.settled());
    return transfer(source, sink, options);
  }).then((totals) => flushDevice(target).then(() => totals));
  return unlessStalled([source, target], copyAndFlush);
}
