import { MIB } from '../../native/memory.js';

const WINDOW_BYTES = 24 * MIB;
/** Copying costs this process more, so it has to be clearly faster. */
const COPY_ADVANTAGE = 1.15;
const FIRST_TRIAL_GAP = 2;
const MAX_TRIAL_GAP = 256;

/**
 * Decides, for one connection, between `sendfile` and sending a copy, by trying the other now and then.
 *
 * `sendfile` is twice as fast, except where the client's own copy trips over it: on AMD Zen 3, copying from
 * page-aligned memory to a buffer that starts just past a page boundary, as those from malloc do, is four
 * times slower. A copy lies at another alignment.
 */
export class FileSendChooser {
  shouldCopy = false;
  #isTrial = false;
  #trialGap = FIRST_TRIAL_GAP;
  #windowsUntilTrial = FIRST_TRIAL_GAP;
  #usualMs = 0;
  #windowBytes = 0;
  #timedSinceMs = 0;

  record(sentBytes: number, nowMs: number): void {
    // The first third is not timed: the socket still holds what was sent the other way.
    if (this.#windowBytes < WINDOW_BYTES / 3) this.#timedSinceMs = nowMs;
    this.#windowBytes += sentBytes;
    if (this.#windowBytes < WINDOW_BYTES) return;
    this.#windowBytes = 0;
    const elapsedMs = nowMs - this.#timedSinceMs;
    if (this.#isTrial) {
      this.#judgeTrial(elapsedMs);
    } else if (--this.#windowsUntilTrial === 0) {
      this.#usualMs = elapsedMs;
      this.#isTrial = true;
      this.shouldCopy = !this.shouldCopy;
    }
  }

  #judgeTrial(trialMs: number): void {
    const [copyMs, sendfileMs] = this.shouldCopy ? [trialMs, this.#usualMs] : [this.#usualMs, trialMs];
    const copyWins = copyMs * COPY_ADVANTAGE < sendfileMs;
    // A change is checked again soon, in case chance decided it.
    this.#trialGap = copyWins === this.shouldCopy ? FIRST_TRIAL_GAP : Math.min(this.#trialGap * 4, MAX_TRIAL_GAP);
    this.#windowsUntilTrial = this.#trialGap;
    this.#isTrial = false;
    this.shouldCopy = copyWins;
  }
}
