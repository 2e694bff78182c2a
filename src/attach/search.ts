import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ExportOffer } from '../../gateway/nbd/client-handshake.js';
import { Link, type Route } from './link.js';

/** Each route has this long to succeed before the next is tried beside it. */
const HEAD_START_MS = 250;
const RETRY_MS = 400;

export interface SearchPlan {
  routes: Route[];
  /** Throws if the offer will not do. */
  check(offer: ExportOffer): void;
  onFailure(route: Route, error: unknown): void;
  onFound(): void;
}

/** Tries routes in turn, and again and again, until one gives a link. One that hangs holds up no other. */
export class Search {
  /** Why each route failed last. */
  readonly failures = new Map<Route, unknown>();
  #found: Link | undefined;
  readonly #ending = new AbortController();

  constructor(private readonly plan: SearchPlan) {
    setMaxListeners(0, this.#ending.signal);
    // Only the end of the search makes one reject.
    for (const [place, route] of plan.routes.entries()) this.#keepTrying(route, place).catch(() => {});
  }

  get hasTriedAll(): boolean {
    return this.failures.size === this.plan.routes.length;
  }

  async #keepTrying(route: Route, place: number): Promise<void> {
    const { signal } = this.#ending;
    await sleep(place * HEAD_START_MS, undefined, { signal });
    for (;;) {
      let link: Link | undefined;
      try {
        link = await Link.open(route, signal);
        signal.throwIfAborted();
        this.plan.check(link.offer);
        this.#found = link;
        this.#ending.abort();
        this.plan.onFound();
        return;
      } catch (error) {
        link?.close();
        if (signal.aborted) return;
        this.failures.set(route, error);
        this.plan.onFailure(route, error);
      }
      await sleep(RETRY_MS, undefined, { signal });
    }
  }

  /** The link, if one was found. It is the caller's from then on. */
  take(): Link | undefined {
    const link = this.#found;
    this.#found = undefined;
    return link;
  }

  end(): void {
    this.#ending.abort();
    this.take()?.close();
  }
}
