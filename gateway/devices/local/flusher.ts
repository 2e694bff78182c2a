import { Errno } from '../../../native/errors.js';
import { offThreadOrErrno } from '../../../native/ffi.js';
import { libc } from '../../../native/libc.js';
import type { Completion } from '../../device.js';

/** Runs one fdatasync at a time. Flushes that arrive meanwhile share the next. */
export class Flusher {
  readonly #fd: number;
  readonly #onFailure: (errno: number) => void;
  #waiting: Completion[] = [];
  #isSyncing = false;
  /** Linux drops the pages that it failed to write and reports that once, so a later success would be a lie. */
  #lastingErrno = 0;

  constructor(fd: number, onFailure: (errno: number) => void) {
    this.#fd = fd;
    this.#onFailure = onFailure;
  }

  flush(done: Completion): void {
    this.#waiting.push(done);
    if (!this.#isSyncing) void this.#syncWhileWanted();
  }

  async #syncWhileWanted(): Promise<void> {
    this.#isSyncing = true;
    while (this.#waiting.length > 0) {
      const covered = this.#waiting;
      this.#waiting = [];
      const result = await offThreadOrErrno(libc.fdatasync, this.#fd).catch(() => -Errno.EIO);
      if (result < 0 && this.#lastingErrno === 0) {
        this.#lastingErrno = -result;
        this.#onFailure(-result);
      }
      for (const done of covered) done.complete(this.#lastingErrno);
    }
    this.#isSyncing = false;
  }
}
