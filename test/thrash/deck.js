/** Deals every card once, in a seeded order, before it deals any again. */
export class Deck {
  #left = [];
  #dealtCount = 0;

  constructor(cards, random) {
    this.cards = cards;
    this.random = random;
  }

  get hasDealtAll() {
    return this.#dealtCount >= this.cards.length;
  }

  deal() {
    if (this.#left.length === 0) this.#left = [...this.cards];
    this.#dealtCount++;
    return this.#left.splice(this.random.below(this.#left.length), 1)[0];
  }
}
