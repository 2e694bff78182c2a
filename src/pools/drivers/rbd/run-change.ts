import type { BlockingCalls } from '../../../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../../native/errors.js';
import { type Address, withCallback } from '../../../../native/ffi.js';
import type { Work } from '../../../copy/work.js';

/** A change may have to wait for Ceph to give up on a dead holder of the lock, which takes 30 s. */
const CHANGE_PATIENCE_MS = 40_000;

export interface Progress {
  work: Work;
  sizeBytes: number;
}

/**
 * Runs one of librbd's changes, which count objects through a callback and cannot be stopped half-way without harm.
 * It is waited for as long as it reports progress.
 */
export function runChange(
  calls: Pick<BlockingCalls, 'promptly'>,
  action: string,
  change: (onProgress: Address) => Promise<number>,
  progress?: Progress,
): Promise<number> {
  const task = (noteProgress: () => void) => {
    const report = (done: number, total: number) => {
      noteProgress();
      const share = Math.min(1, (Number(done) + 1) / Number(total));
      if (total > 0) progress?.work.onProgress?.(progress.sizeBytes * share, progress.sizeBytes);
      return 0;
    };
    return withCallback('int', ['uint64_t', 'uint64_t', 'uintptr_t'], report, change);
  };
  return calls.promptly(action, task, { patienceMs: CHANGE_PATIENCE_MS }).catch((error) => {
    if (errnoOf(error) !== Errno.ETIMEDOUT) throw error;
    throw new BlockgateError(Errno.ETIMEDOUT, messageOf(error), 'The change may be half done, or still take effect');
  });
}
