const BEAT_MS = 500;
/** A longer gap means that this process or its host slept, which is no server's fault. */
const LONGEST_GAP_MS = 4 * BEAT_MS;

/** Paces a loop that looks at things twice a second, and at once when there is news. */
export class Pulse {
  /** A clock that counts only the time in which the loop was able to act. */
  awakeMs = 0;
  #beatAtMs = performance.now();
  #hasNews = false;
  #endWait: (() => void) | undefined;

  readonly wake = (): void => {
    this.#hasNews = true;
    this.#endWait?.();
  };

  async next(): Promise<void> {
    if (!this.#hasNews) {
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        this.#endWait = resolve;
        timer = setTimeout(resolve, BEAT_MS);
      });
      clearTimeout(timer);
    }
    this.#hasNews = false;
    const nowMs = performance.now();
    this.awakeMs += Math.min(nowMs - this.#beatAtMs, LONGEST_GAP_MS);
    this.#beatAtMs = nowMs;
  }
}
