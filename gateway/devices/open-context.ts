import type { BlockgateError } from '../../native/errors.js';
import type { CacheMode, ThreadCache } from './thread-cache.js';

/** What the thread that opens a device offers it. Commands that only copy offer nothing. */
export interface OpenContext {
  cache?: { thread: ThreadCache; mode: Exclude<CacheMode, 'off'> } | undefined;
  /** Indexed by `CacheCounter`. Lost writes are counted even without a cache. */
  counters?: Float64Array | undefined;
  /** A gateway's I/O waits out a stalled cluster, however long that takes. A command's gives up. */
  waitsForStorage?: boolean | undefined;
  /** Whether this volume is all that the thread serves, so that a call on its loop can hold up no other. */
  mayBlock?: (() => boolean) | undefined;
  /** The device fails all I/O from now on. If it `wasFenced`, the volume is well, and perhaps served elsewhere. */
  onLost?(error: BlockgateError, wasFenced?: boolean): void;
  /** For the time of opening: a text that changes whenever the volume may have lost answered writes. */
  onEpoch?(epoch: string): void;
}
