/** Whether a gateway may take a volume that somebody else has, or has just had. */
import type { Fencing } from '../../gateway/backends/rbd/exclusive-lock.js';
import { Errno } from '../../native/errors.js';
import type { VolumePlan } from './catalog.js';

/** How long a standby leaves a volume that was given up in order to its owner, which may only be restarting. */
export const RESTART_GRACE_MS = 10_000;
/** How long a request to take over holds for the volumes that clients have yet to ask for. */
export const TAKEOVER_WINDOW_MS = 60_000;

export const isTaken = (errno: number) => errno === Errno.EBUSY || errno === Errno.EAGAIN;

export class Succession {
  /** A takeover is asked for once. Were it repeated, two gateways would fence each other for ever. */
  readonly #takenOver = new Set<string>();
  readonly #openedSinceRequest = new Set<string>();
  #requestedAtMs = -Infinity;
  /** The volumes that were seen in another's hands, and since when each has been free. */
  readonly #freeSinceMs = new Map<string, number>();

  constructor(private readonly clock: { now(): number } = performance) {}

  requestTakeover(): void {
    this.#requestedAtMs = this.clock.now();
    this.#openedSinceRequest.clear();
  }

  fencingFor({ key, ifLocked }: VolumePlan): Fencing {
    if (ifLocked !== 'standby') return ifLocked === 'takeover' && !this.#takenOver.has(key) ? 'anyone' : 'predecessor';
    const nowMs = this.clock.now();
    if (nowMs - this.#requestedAtMs < TAKEOVER_WINDOW_MS && !this.#openedSinceRequest.has(key)) return 'anyone';
    return nowMs - (this.#freeSinceMs.get(key) ?? -Infinity) < RESTART_GRACE_MS ? 'lapsed-only' : 'lapsed';
  }

  noteOpen({ key, ifLocked }: VolumePlan): void {
    if (ifLocked === 'takeover') this.#takenOver.add(key);
    if (ifLocked === 'standby') this.#openedSinceRequest.add(key);
    this.#freeSinceMs.delete(key);
  }

  /** For a volume that is tried again and again. Of any other, nobody knows how long it has been free. */
  noteFailure({ key }: VolumePlan, errno: number): void {
    if (errno === Errno.EBUSY) this.#freeSinceMs.set(key, Infinity);
    else if (errno === Errno.EAGAIN && this.#freeSinceMs.get(key) === Infinity)
      this.#freeSinceMs.set(key, this.clock.now());
  }
}
