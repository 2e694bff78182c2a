/** The program that opens stopped OSDs for another process, and closes them once that lets go of it or dies. */
import type { KeeperMessage } from '../../gateway/backends/rebuilt/osd/keeper-link.js';
import { Cleanup } from '../../gateway/cleanup.js';
import { sendLogsTo } from '../../gateway/log.js';
import { errnoOf, messageOf } from '../../native/errors.js';
import { libc } from '../../native/libc.js';
import { openOsds } from './open-osds.js';

/** Nobody is left to tell, and exiting fails the requests to a mount that is stuck. */
const STOP_PATIENCE_MS = 60_000;

const tell = (message: KeeperMessage) => process.connected && process.send?.(message, () => {});
sendLogsTo((level, message) => level === 'error' && tell({ kind: 'warning', message }));

const cleanup = new Cleanup();
const stopping = new AbortController();
let opening: Promise<unknown> = Promise.resolve();

async function stop(): Promise<void> {
  if (stopping.signal.aborted) return;
  stopping.abort();
  setTimeout(() => libc.exitNow(1), STOP_PATIENCE_MS);
  await opening;
  await cleanup.run().catch(() => {});
  libc.exitNow(0);
}

// Signals are for the process that this works for, and a service manager sends them to both. It stops in its own time.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGUSR1', 'SIGUSR2']) process.on(signal, () => {});
process.once('disconnect', stop);
process.once('message', (folders: string[]) => {
  opening = openOsds(folders, cleanup, stopping.signal).then(
    (osds) => tell({ kind: 'opened', osds }),
    (error) => tell({ kind: 'refused', errno: errnoOf(error), message: messageOf(error) }),
  );
});
if (!process.connected) void stop();
