import { messageOf } from '../../native/errors.js';
import { withDeadline } from '../deadline.js';
import type { Range } from '../device.js';
import type { Copies } from '../hosting/volume-users.js';
import { log } from '../log.js';

/** Nothing announces a change that bypasses the gateway, so this bounds how long the kernel can hide one. */
const LIFE_MS = 100;
/** The kernel may be waiting for a read that is queued behind the very writes that wait here. */
const DROP_TIMEOUT_MS = 15_000;

export const WHOLE_FILE: Range = { offset: 0, length: Infinity };

interface Fill extends Range {
  answered: Promise<unknown>;
  dropped?: Promise<void>;
}

/**
 * What the kernel has cached through one open file. `read` bypasses that cache, but `sendfile`, `splice`, `mmap` and
 * read-ahead fill it and trust it, whatever the file was opened with.
 */
export class CachedPages implements Copies {
  /** Kept at the number of ranges that the kernel may hold. */
  count: Int32Array = new Int32Array(1);
  readonly #fills = new Set<Fill>();

  constructor(private readonly invalidate: (range: Range) => Promise<void>) {}

  /** Call it before the device is read. `answered` resolves when the kernel has its reply. */
  noteFill(offset: number, length: number, answered: Promise<unknown>): void {
    const fill = { offset, length, answered };
    Atomics.store(this.count, 0, this.#fills.add(fill).size);
    void answered.then(() => setTimeout(() => this.#dropFill(fill), LIFE_MS).unref());
  }

  drop(range: Range): Promise<unknown> | undefined {
    if (this.#fills.size === 0) return undefined;
    const dropping = this.#overlapping(range).map((fill) => this.#dropFill(fill));
    if (dropping.length === 0) return undefined;
    const timeout = () => new Error('the kernel is slow to drop its cache of a mounted file, which may show old data');
    return withDeadline(Promise.all(dropping), DROP_TIMEOUT_MS, timeout).catch(({ message }) => log.warn(message));
  }

  #overlapping({ offset, length }: Range): Fill[] {
    return [...this.#fills].filter((fill) => fill.offset < offset + length && offset < fill.offset + fill.length);
  }

  /** The kernel would wait for the reads itself, but in a way that not even SIGKILL ends. */
  #dropFill(fill: Fill): Promise<void> {
    fill.dropped ??= Promise.all(this.#overlapping(fill).map(({ answered }) => answered))
      .then(() => this.invalidate(fill))
      .catch((error) => log.warn(messageOf(error)))
      .then(() => {
        this.#fills.delete(fill);
        Atomics.store(this.count, 0, this.#fills.size);
      });
    return fill.dropped;
  }
}
