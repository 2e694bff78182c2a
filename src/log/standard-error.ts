/** Standard error. A command that only prints may wait for its reader; one that logs has clients, and must not. */
import { writeSync } from 'node:fs';
import { LineQueue } from './line-queue.js';
import { openStandardError, STDERR } from './outlet.js';

/** A write that has taken this long suggests that another would block. */
const HEALTHY_WRITE_MS = 100;

let queue: LineQueue | undefined;

/** From now on nothing waits for standard error. */
export function queueStandardError(onRecovery: (lostLines: number) => void): void {
  queue = new LineQueue(openStandardError(), onRecovery);
  process.on('exit', () => lastWords(''));
}

/** For an end that cannot wait for `finishStandardError`: writes what is queued, then `text`, unless that would block. */
export function lastWords(text: string): void {
  const rest = Buffer.concat([queue?.takeAll() ?? Buffer.alloc(0), Buffer.from(text)]);
  try {
    if (rest.length > 0 && logTrouble().blockedMs < HEALTHY_WRITE_MS) writeSync(STDERR, rest);
  } catch {
    // There is nobody left to tell.
  }
}

export function writeStandardError(text: string): void {
  (queue ?? process.stderr).write(text);
}

/** Resolves once `stream` has written all it was given, and has reported its errors. */
export function flushed(stream: NodeJS.WriteStream): Promise<void> {
  return new Promise((resolve) => {
    // Even an empty write would wait for a stopped terminal or a frozen file.
    if (stream.writableLength === 0) setImmediate(resolve);
    else stream.write('', () => setImmediate(resolve));
  });
}

/** Call it last before the process ends. */
export function finishStandardError(): Promise<void> {
  return queue?.finish() ?? flushed(process.stderr);
}

export function logTrouble(): Pick<LineQueue, 'lostLines' | 'lastLossAtMs' | 'blockedMs'> {
  return queue ?? { lostLines: 0, lastLossAtMs: -Infinity, blockedMs: 0 };
}
