export interface Waiter {
  wake(): void;
}

/**
 * The connections of one volume whose clients have hung up, and whose last requests have not all begun.
 * The others wait for them, since whatever a client sends after it has hung up is newer.
 */
export class Departures {
  readonly #line: Waiter[] = [];
  readonly #waiting = new Set<Waiter>();

  join(connection: Waiter): void {
    if (!this.#line.includes(connection)) this.#line.push(connection);
  }

  leave(connection: Waiter): void {
    this.#waiting.delete(connection);
    const place = this.#line.indexOf(connection);
    if (place < 0) return;
    this.#line.splice(place, 1);
    if (place > 0) return;
    for (const waiter of this.#waiting) waiter.wake();
    this.#waiting.clear();
  }

  /** Whether another connection comes first. If so, this one is woken when that changes. */
  holdsBack(connection: Waiter): boolean {
    if (this.#line.length === 0 || this.#line[0] === connection) return false;
    this.#waiting.add(connection);
    return true;
  }
}
