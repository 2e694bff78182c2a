const FIRST_TRIAL_GAP = 2;
const MAX_TRIAL_GAP = 256;

/** Decides between a usual way of doing some work and another, by trying the one that it has not chosen now and then. */
export class Chooser {
  takesOtherWay = false;
  #isTrial = false;
  #trialGap = FIRST_TRIAL_GAP;
  #windowsUntilTrial = FIRST_TRIAL_GAP;
  #chosenMs = 0;
  #doneInWindow = 0;
  #timedSinceMs = 0;

  /** Each way is timed over `workPerWindow`. The other wins if the usual one takes `advantage` times as long. */
  constructor(
    private readonly workPerWindow: number,
    private readonly advantage: number,
  ) {}

  record(work: number, nowMs: number): void {
    // The first third is not timed: it still shows the effects of the way before.
    if (this.#doneInWindow < this.workPerWindow / 3) this.#timedSinceMs = nowMs;
    this.#doneInWindow += work;
    if (this.#doneInWindow < this.workPerWindow) return;
    this.#doneInWindow = 0;
    const elapsedMs = nowMs - this.#timedSinceMs;
    if (this.#isTrial) {
      this.#judgeTrial(elapsedMs);
    } else if (--this.#windowsUntilTrial === 0) {
      this.#chosenMs = elapsedMs;
      this.#isTrial = true;
      this.takesOtherWay = !this.takesOtherWay;
    }
  }

  #judgeTrial(trialMs: number): void {
    const [otherMs, usualMs] = this.takesOtherWay ? [trialMs, this.#chosenMs] : [this.#chosenMs, trialMs];
    const otherWins = otherMs * this.advantage < usualMs;
    // A change is checked again soon, in case chance decided it.
    this.#trialGap = otherWins === this.takesOtherWay ? FIRST_TRIAL_GAP : Math.min(this.#trialGap * 4, MAX_TRIAL_GAP);
    this.#windowsUntilTrial = this.#trialGap;
    this.#isTrial = false;
    this.takesOtherWay = otherWins;
  }
}
