/** A small seeded generator, so that a failure can be replayed. */
export class Random {
  #state;

  constructor(seed) {
    this.#state = Math.imul(seed + 1, 0x9e3779b1);
  }

  /** From 0 up to, but not including, 1. */
  fraction() {
    this.#state = (this.#state + 0x9e3779b9) | 0;
    let mixed = Math.imul(this.#state ^ (this.#state >>> 16), 0x85ebca6b);
    mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
    return ((mixed ^ (mixed >>> 16)) >>> 0) / 2 ** 32;
  }

  below(limit) {
    return Math.floor(this.fraction() * limit);
  }

  chance(probability) {
    return this.fraction() < probability;
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  /** Picks a key of `weights`, each as often as its value says. */
  weighted(weights) {
    let left = 0;
    for (const key in weights) left += weights[key];
    left *= this.fraction();
    for (const key in weights) {
      left -= weights[key];
      if (left < 0) return key;
    }
    throw new Error('all weights are zero');
  }
}
