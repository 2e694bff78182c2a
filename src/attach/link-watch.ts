/** Tells a server that is slow from one that is gone, although its connection is open; and notices growth. */
import { log } from '../../gateway/log.js';
import { type ExportOffer, ServerRefusal } from '../../gateway/nbd/client-handshake.js';
import { messageOf } from '../../native/errors.js';
import { checkSameVolume, type DeviceTerms } from './device-terms.js';
import { type Link, probe } from './link.js';

const PROBE_INTERVAL_MS = 3000;
/** Requests that get no answer for this long make it ask at once, and a question that gets none is a bad sign. */
const SUSPICIOUS_MS = 400;

export interface Activity {
  /** Requests that were sent and have no answer yet. */
  inFlight: number;
  /** A running total. */
  answered: number;
}

export type Standing =
  | 'sound'
  /** Requests wait, and the server says that it no longer has the volume. */
  | 'disowned'
  /** Requests wait, and so does a new connection. */
  | 'silent'
  /** Its host acknowledges nothing. */
  | 'unreachable';

export class LinkWatch {
  /** The export's size, as last seen. */
  sizeBytes: number;
  /** Whether requests were being answered, or there were none, when it last looked. */
  isMoving = false;
  #lastAnswer: Exclude<Standing, 'unreachable'> = 'sound';
  #isAsking = false;
  #askedAtMs: number;
  #answered: number | undefined;
  #movedAtMs: number;
  readonly #ending = new AbortController();

  /** Without `mayAsk`, only TCP is watched. Some servers take one connection at a time. */
  constructor(
    private readonly link: Link,
    private readonly terms: DeviceTerms,
    private readonly mayAsk: boolean,
    nowMs: number,
  ) {
    this.sizeBytes = link.offer.sizeBytes;
    this.#askedAtMs = nowMs;
    this.#movedAtMs = nowMs;
  }

  examine({ inFlight, answered }: Activity, nowMs: number): Standing {
    this.isMoving = inFlight === 0 || (this.#answered !== undefined && answered !== this.#answered);
    if (this.isMoving) this.#movedAtMs = nowMs;
    this.#answered = answered;
    const isStuck = nowMs - this.#movedAtMs > SUSPICIOUS_MS;
    const sinceAskedMs = nowMs - this.#askedAtMs;
    if (this.#isAsking && sinceAskedMs > SUSPICIOUS_MS && this.#lastAnswer === 'sound') this.#lastAnswer = 'silent';
    if (this.mayAsk && !this.#isAsking && sinceAskedMs > (isStuck ? SUSPICIOUS_MS : PROBE_INTERVAL_MS)) {
      this.#askedAtMs = nowMs;
      void this.#ask();
    }
    if (this.link.isUnreachable) return 'unreachable';
    // Only an identity shows that another server has taken this one's place.
    return isStuck && this.terms.identity !== undefined ? this.#lastAnswer : 'sound';
  }

  async #ask(): Promise<void> {
    this.#isAsking = true;
    let offer: ExportOffer | undefined;
    try {
      offer = await probe(this.link.route, this.#ending.signal);
      checkSameVolume(this.terms, offer);
      this.sizeBytes = offer.sizeBytes;
      this.#lastAnswer = 'sound';
    } catch (error) {
      // The connection may still work, so nothing else would tell that the device cannot resume on this server.
      const answer = offer !== undefined || error instanceof ServerRefusal ? 'disowned' : 'silent';
      const isNews = answer === 'disowned' && this.#lastAnswer !== answer;
      log[isNews ? 'error' : 'debug'](`${this.link.route.label}: ${messageOf(error)}`);
      this.#lastAnswer = answer;
    } finally {
      this.#isAsking = false;
    }
  }

  end(): void {
    this.#ending.abort();
  }
}
