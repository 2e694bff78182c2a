import { describeErrno } from '../../../native/errors.js';
import type { Completion } from '../../device.js';
import { type Deferred, reactor } from '../../io/reactor.js';
import { log } from '../../log.js';

/** Runs one fdatasync at a time. The flushes of one turn share it, and those that arrive meanwhile share the next. */
export class Flusher implements Deferred, Completion {
  /** Linux drops the pages that it failed to write and reports that once, so a later success would be a lie. */
  lastingErrno = 0;
  #waiting: Completion[] = [];
  /** Those who were waiting when the call under way began. */
  #covered: Completion[] = [];

  constructor(
    private readonly name: string,
    private readonly sync: (done: Completion) => void,
  ) {}

  flush(done: Completion): void {
    if (this.#waiting.push(done) === 1 && this.#covered.length === 0) reactor.defer(this);
  }

  runDeferred(): void {
    this.#covered = this.#waiting;
    this.#waiting = [];
    this.sync(this);
  }

  complete(errno: number): void {
    if (errno !== 0 && this.lastingErrno === 0) {
      this.lastingErrno = errno;
      log.error(`${this.name} lost writes: ${describeErrno(errno)}. Every flush fails until it is opened again`);
    }
    const covered = this.#covered;
    this.#covered = [];
    if (this.#waiting.length > 0) reactor.defer(this);
    for (const done of covered) done.complete(this.lastingErrno);
  }
}
