import type { BlockDevice } from '../../gateway/device.js';
import { completed, flushDevice } from '../../gateway/device-io.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import { type Sink, type TransferOptions, type TransferTotals, transfer } from './transfer.js';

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
  const sink: Sink = {
    data: ({ offset, length }, address) =>
      completed(`write ${length} bytes at ${offset}`, (done) => target.write(offset, length, address, done)),
    async zeroes({ offset, length }) {
      if (options.targetIsZero) return;
      await completed(`zero ${length} bytes at ${offset}`, (done) => target.zero(offset, length, 0, done));
    },
  };
  const totals = await transfer(source, sink, options);
  await flushDevice(target);
  return totals;
}
