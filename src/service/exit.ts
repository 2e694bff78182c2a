import { printable } from '../../gateway/printable.js';
import { hasBusyThreads } from '../../native/blocking-calls.js';
import { hasOffThreadCalls } from '../../native/ffi.js';
import { libc } from '../../native/libc.js';
import { finishStandardError, lastWords } from '../log/standard-error.js';

const hasFileCalls = () => process.getActiveResourcesInfo().some((kind) => /^(FSReq|CloseReq)/.test(kind));

/** Ends the process, whatever has stalled, after the last lines of a log that somebody reads. */
export async function exit(code: number): Promise<never> {
  await finishStandardError();
  // Node would wait for its thread pool, in which a call to stalled storage never returns.
  if (code !== 0 || hasBusyThreads() || hasOffThreadCalls() || hasFileCalls()) libc.exitNow(code);
  process.exit(0);
}

/** The report of an error that is a fault of Blockgate's own, with its stack. */
export function unexpectedFailure(error: unknown): string {
  const lines = `unexpected failure: ${(error as Error | undefined)?.stack ?? error}`.split(/\n(?= {4}at )/);
  return lines.map(printable).join('\n');
}

/** Makes an error that nothing catches end the process at once. Node's own way out waits for its thread pool too. */
export function exitOnUncaughtErrors(): void {
  process.on('uncaughtException', (error) => {
    lastWords(`blockgate: ${unexpectedFailure(error)}\n`);
    libc.exitNow(1);
  });
}
