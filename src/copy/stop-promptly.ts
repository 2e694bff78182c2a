import { Watchdog } from './watchdog.js';

const STOP_PATIENCE_MS = 8000;

/** For the parts of a command's own gateway that have nothing left to save, but would wait for a stalled request. */
export function stopPromptly(label: string, stopping: Promise<unknown>): Promise<unknown> {
  const watchdog = new Watchdog(label, { patienceMs: STOP_PATIENCE_MS });
  return watchdog.unlessStalled(watchdog.watch('close it', stopping));
}
