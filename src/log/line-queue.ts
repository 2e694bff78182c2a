import { setTimeout as sleep } from 'node:timers/promises';
import { Errno, errnoOf } from '../../native/errors.js';
import type { Outlet } from './outlet.js';

const MAX_QUEUED_BYTES = 2 ** 20;
/** Small enough that a slow reader shows progress. */
const MAX_WRITE_BYTES = 2 ** 14;
const RETRY_MS = 20;
/** An exit waits this long for a reader that takes nothing, and five times as long for a slow one. */
const EXIT_PATIENCE_MS = 2000;
const NEWLINE = 0x0a;

/** Lines on their way to an outlet. If that does not keep up, or fails, they are lost and counted. */
export class LineQueue {
  lostLines = 0;
  lastLossAtMs = -Infinity;
  readonly #lines: Buffer[] = [];
  /** Those being written included. */
  #queuedBytes = 0;
  #reportedLostLines = 0;
  #isWriting = false;
  #progressAtMs = 0;

  /** `onRecovery` is told how many lines were lost, once the outlet has caught up. */
  constructor(
    private readonly outlet: Outlet,
    private readonly onRecovery: (lostLines: number) => void,
  ) {}

  /** For how long lines have waited without the outlet taking a byte. */
  get blockedMs(): number {
    return this.#isWriting ? performance.now() - this.#progressAtMs : 0;
  }

  write(line: string): void {
    if (this.#queuedBytes >= MAX_QUEUED_BYTES) {
      this.#lose(1);
      return;
    }
    const bytes = Buffer.from(line);
    this.#lines.push(bytes);
    this.#queuedBytes += bytes.length;
    if (!this.#isWriting) void this.#writeAll();
  }

  /** Empties the queue, for a caller that has no time to wait. */
  takeAll(): Buffer {
    const bytes = Buffer.concat(this.#lines.splice(0));
    this.#queuedBytes -= bytes.length;
    return bytes;
  }

  #lose(count: number): void {
    this.lostLines += count;
    this.lastLossAtMs = performance.now();
  }

  async #writeAll(): Promise<void> {
    this.#isWriting = true;
    this.#progressAtMs = performance.now();
    while (this.#lines.length > 0) {
      const hasArrived = await this.#send(this.takeAll());
      const unreported = this.lostLines - this.#reportedLostLines;
      if (!hasArrived || unreported === 0 || this.#queuedBytes >= MAX_QUEUED_BYTES) continue;
      this.#reportedLostLines = this.lostLines;
      this.onRecovery(unreported);
    }
    this.#isWriting = false;
  }

  async #send(bytes: Buffer): Promise<boolean> {
    this.#queuedBytes += bytes.length;
    let at = 0;
    while (at < bytes.length) {
      const result = await this.outlet
        .write(bytes.subarray(at, at + MAX_WRITE_BYTES))
        .catch((error) => -errnoOf(error));
      if (result > 0) {
        at += result;
        this.#progressAtMs = performance.now();
      } else if (result === -Errno.EAGAIN || result === -Errno.EINTR) {
        await sleep(RETRY_MS, undefined, { ref: false });
      } else {
        this.#lose(bytes.subarray(at).filter((byte) => byte === NEWLINE).length);
        break;
      }
    }
    this.#queuedBytes -= bytes.length;
    return at === bytes.length;
  }

  /** Waits for the last lines to arrive, unless nobody takes them. */
  async finish(): Promise<void> {
    const giveUpAtMs = performance.now() + 5 * EXIT_PATIENCE_MS;
    while (this.#isWriting) {
      await sleep(1);
      if (this.blockedMs > EXIT_PATIENCE_MS || performance.now() > giveUpAtMs) return;
    }
    await Promise.race([this.outlet.finish(), sleep(EXIT_PATIENCE_MS)]);
  }
}
