import { withDeadline } from '../../gateway/deadline.js';
import { log } from '../../gateway/log.js';
import { messageOf } from '../../native/errors.js';
import { openPool } from '../pools/open-pool.js';
import type { VolumeSource } from '../source.js';

/** Past this, a volume that is open goes on being served: its own bytes are never wrong. */
const PATIENCE_MS = 2000;

/** Finds out what a name means now, one question at a time. */
export class NameCheck {
  #asking: Promise<void> | undefined;
  #next: Promise<void> | undefined;
  #waitingSinceMs = 0;

  /** `prepare` is called just before each question, and returns who gets the answer. */
  constructor(
    private readonly source: VolumeSource,
    private readonly prepare: () => (identity: string | undefined) => void,
  ) {}

  /** Resolves once a question that was asked from now on has been answered, or storage has proved slow. */
  async run(): Promise<void> {
    if (this.#asking === undefined) this.#waitingSinceMs = performance.now();
    else this.#next ??= this.#asking.then(() => this.#ask());
    const leftMs = this.#waitingSinceMs + PATIENCE_MS - performance.now();
    await withDeadline(this.#next ?? this.#ask(), Math.max(0, leftMs), () => new Error('no answer yet')).catch(
      () => {},
    );
  }

  #ask(): Promise<void> {
    const ask = async () => {
      const receive = this.prepare();
      const identity = await openPool(this.source.pool).identify?.(this.source);
      this.#waitingSinceMs = performance.now();
      receive(identity);
    };
    this.#next = undefined;
    this.#asking = ask()
      .catch((error) => log.debug(messageOf(error)))
      .then(() => {
        if (this.#next === undefined) this.#asking = undefined;
      });
    return this.#asking;
  }
}
