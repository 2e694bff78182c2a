/** Gives objects small numbers, which native code can carry and hand back. */
export class TagTable<Item> {
  readonly #items: (Item | undefined)[] = [];
  readonly #freeTags: number[] = [];
  size = 0;

  add(item: Item): number {
    const tag = this.#freeTags.pop() ?? this.#items.length;
    this.#items[tag] = item;
    this.size++;
    return tag;
  }

  /** Puts `item` in the place of another, and returns that. */
  replace(tag: number, item: Item): Item {
    const old = this.#items[tag] as Item;
    this.#items[tag] = item;
    return old;
  }

  get tags(): number[] {
    return this.#items.flatMap((item, tag) => (item === undefined ? [] : [tag]));
  }

  remove(tag: number): Item {
    const item = this.#items[tag];
    if (item === undefined) throw new Error(`tag ${tag} is not in use`);
    this.#items[tag] = undefined;
    this.#freeTags.push(tag);
    this.size--;
    return item;
  }
}
