import type { BlockgateError } from '../../native/errors.js';
import type { CacheMode, ThreadCache } from './thread-cache.js';

/** What the thread that opens a device offers it. Commands that only copy offer nothing. */
export interface OpenContext {
  cache?: { thread: ThreadCache; mode: Exclude<CacheMode, 'off'>; counters?: Float64Array } | undefined;
  /** The device fails all I/O from now on, as after fencing. Opening the volume again may work. */
  onLost?(error: BlockgateError): void;
}
