import { isatty } from 'node:tty';
import { log } from '../../gateway/log.js';
import { exit } from './exit.js';

/** Without a terminal, as under nohup, SIGHUP is no request to stop. */
const STOP_SIGNALS: NodeJS.Signals[] = [0, 1, 2].some(isatty) ? ['SIGINT', 'SIGTERM', 'SIGHUP'] : ['SIGINT', 'SIGTERM'];

/**
 * A signal that aborts on the first of the given process signals, so that a command can end in order.
 * A second one ends the process at once, for when a stalled backend will not let it. SIGHUP never does that, since
 * nobody sends it to insist.
 */
export function stopSignal(names = STOP_SIGNALS): AbortSignal {
  const controller = new AbortController();
  let firstAtMs = 0;
  const onSignal = (name: NodeJS.Signals) => {
    if (!controller.signal.aborted) {
      firstAtMs = performance.now();
      log.info(`received ${name}`);
      controller.abort();
      // npm and sudo pass on a Ctrl-C that the terminal has sent already; that is not a second request.
    } else if (name !== 'SIGHUP' && performance.now() - firstAtMs > 1000) {
      log.error('ending at once: writes that were not flushed may be lost');
      void exit(1);
    }
  };
  for (const name of names) process.on(name, onSignal);
  return controller.signal;
}

/** Keeps the process alive until `signal` aborts. */
export function untilAborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  const keepAlive = setInterval(() => {}, 2 ** 30);
  return new Promise<void>((resolve) => signal.addEventListener('abort', () => resolve())).finally(() =>
    clearInterval(keepAlive),
  );
}
