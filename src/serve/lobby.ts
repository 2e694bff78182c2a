/**
 * Connections that have not earned their place yet. When there are too many, one of those that keep the server waiting
 * makes way for the newcomer, so nobody can shut others out by holding connections open.
 */
import { readFileSync } from 'node:fs';
import { log } from '../../gateway/log.js';

const WARNING_MS = 10_000;

export interface Guest {
  /** Undefined on a Unix socket. */
  readonly address: string | undefined;
  /** The lowest go first. Undefined while closing it would not free its descriptor. */
  readonly standing: number | undefined;
  evict(): void;
}

/** How many descriptors the process may have open. */
export function descriptorLimit(): number {
  return Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1] ?? Infinity);
}

/** The oldest guest of the lowest standing, from the address that has the most of them. */
function leastDeserving(guests: Iterable<Guest>): Guest | undefined {
  const movable = [...guests].filter(({ standing }) => standing !== undefined);
  const lowest = movable.reduce((least, { standing = 0 }) => Math.min(least, standing), Infinity);
  const candidates = movable.filter(({ standing }) => standing === lowest);
  const counts = new Map<Guest['address'], number>();
  for (const { address } of candidates) counts.set(address, (counts.get(address) ?? 0) + 1);
  const most = [...counts.values()].reduce((a, b) => Math.max(a, b), 0);
  return candidates.find(({ address }) => counts.get(address) === most);
}

export class Lobby {
  readonly #guests = new Set<Guest>();
  readonly #maxGuests: number;
  #warnedAtMs = -Infinity;
  #closedCount = 0;

  /** `what` names the guests, in the plural. They never hold more than `descriptorShare` of all descriptors. */
  constructor(
    private readonly what: string,
    descriptorShare: number,
  ) {
    this.#maxGuests = Math.ceil(descriptorLimit() * descriptorShare);
  }

  /** Sees to it that one more fits within `capacity`. False if nobody can make way. */
  makeRoom(capacity: number): boolean {
    if (this.#guests.size < Math.min(capacity, this.#maxGuests)) return true;
    const guest = leastDeserving(this.#guests);
    this.#warn(guest);
    if (guest === undefined) return false;
    this.leave(guest);
    guest.evict();
    return true;
  }

  #warn(evicted: Guest | undefined): void {
    this.#closedCount++;
    if (performance.now() - this.#warnedAtMs < WARNING_MS) return;
    this.#warnedAtMs = performance.now();
    const which = evicted === undefined ? 'the newest' : `the oldest from ${evicted.address ?? 'a Unix socket'}`;
    log.warn(`there are ${this.#guests.size} ${this.what}, so ${which} is closed (${this.#closedCount} so far)`);
  }

  enter(guest: Guest): void {
    this.#guests.add(guest);
  }

  leave(guest: Guest): void {
    this.#guests.delete(guest);
  }
}
