import { hasBusyThreads } from '../../native/blocking-calls.js';
import { hasOffThreadCalls } from '../../native/ffi.js';
import { libc } from '../../native/libc.js';
import { finishStandardError } from '../log/standard-error.js';

const hasFileCalls = () => process.getActiveResourcesInfo().some((kind) => /^(FSReq|CloseReq)/.test(kind));

/** Ends the process, whatever has stalled, after the last lines of a log that somebody reads. */
export async function exit(code: number): Promise<never> {
  await finishStandardError();
  // Node would wait for its thread pool, in which a call to stalled storage never returns.
  if (code !== 0 || hasBusyThreads() || hasOffThreadCalls() || hasFileCalls()) libc.exitNow(code);
  process.exit(0);
}
