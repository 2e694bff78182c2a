import { describeErrno, systemError } from '../../../native/errors.js';
import type { HeldFile } from '../../../native/held-file.js';
import { libc } from '../../../native/libc.js';
import { log } from '../../log.js';

/** Runs one fdatasync at a time. Flushes that arrive meanwhile share the next. */
export class Flusher {
  readonly #file: HeldFile;
  /** Linux drops the pages that it failed to write and reports that once, so a later success would be a lie. */
  lastingErrno = 0;

  constructor(file: HeldFile) {
    this.#file = file;
  }

  flush(): Promise<void> {
    return this.#file.calls.share('flush', () => this.#sync());
  }

  async #sync(): Promise<void> {
    const { name } = this.#file;
    const result = await this.#file.syscall(libc.fdatasync);
    if (result < 0 && this.lastingErrno === 0) {
      this.lastingErrno = -result;
      log.error(`${name} lost writes: ${describeErrno(-result)}. Every flush fails until it is opened again`);
    }
    if (this.lastingErrno !== 0) throw systemError(this.lastingErrno, `flush ${name}`);
  }
}
