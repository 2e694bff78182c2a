import { dataObjectName, parseDataObjectName } from '../rbd/object-names.js';
import { type ObjectFacts, type ObjectStore, unlessTimedOut } from './stores/object-store.js';
import { visitAll } from './stores/visit-all.js';

/** Up to this many objects are asked for one by one, whatever the size of the pool. */
const FEW_OBJECTS = 4096;
/** About how many names a listing yields in the time of one question about one object. */
const NAMES_PER_STAT = 16;
/** A listing is used for this many times as long as it took. */
const LISTING_LIFETIMES = 10;

/** By object number. An object that cannot be examined has no facts, and is not known to be absent. */
export type Census = Map<number, ObjectFacts | undefined>;

function* countUp(first: number, end: number): Generator<number> {
  for (let number = first; number < end; number++) yield number;
}

/** The numbered objects of one image in one store. */
export class DataObjects {
  #listing: { numbers: Promise<number[] | undefined>; expiresAtMs: number } | undefined;

  constructor(
    readonly store: ObjectStore,
    readonly prefix: string,
  ) {}

  nameOf(objectNumber: number): string {
    return dataObjectName(this.prefix, objectNumber);
  }

  /** Which of the objects from `first` to before `end` exist. The image has `total` in all. */
  async census(first: number, end: number, total: number): Promise<Census> {
    const listed =
      end - first > FEW_OBJECTS && !this.store.hasGaps ? await this.#recentListing(total * NAMES_PER_STAT) : undefined;
    return this.examine(listed?.filter((number) => number >= first && number < end) ?? countUp(first, end));
  }

  /** Every object with the prefix, for an image of unknown size. */
  async fullCensus(): Promise<Census> {
    return this.examine((await this.#list(Infinity)) ?? []);
  }

  async examine(numbers: Iterable<number>): Promise<Census> {
    const found: [number, ObjectFacts | undefined][] = [];
    await visitAll(numbers, (number) =>
      this.store.stat(this.nameOf(number)).then(
        (facts) => facts && found.push([number, facts]),
        this.#tolerating(() => found.push([number, undefined])),
      ),
    );
    return new Map(found.sort(([a], [b]) => a - b));
  }

  #tolerating<Result>(onDamage: () => Result): (error: unknown) => Result {
    return this.store.toleratesTimeouts ? onDamage : unlessTimedOut(onDamage);
  }

  /** Undefined if the store has more than `mostNames` objects. */
  async #list(mostNames: number): Promise<number[] | undefined> {
    const numbers: number[] = [];
    let seenNames = 0;
    for await (const names of this.store.names()) {
      if (seenNames > mostNames) return undefined;
      seenNames += names.length;
      for (const name of names) {
        const parsed = name.startsWith(this.prefix) ? parseDataObjectName(name) : undefined;
        if (parsed?.prefix === this.prefix) numbers.push(parsed.objectNumber);
      }
    }
    return numbers;
  }

  #recentListing(mostNames: number): Promise<number[] | undefined> {
    const startedAtMs = performance.now();
    if (this.#listing !== undefined && startedAtMs < this.#listing.expiresAtMs) return this.#listing.numbers;
    const listing = { numbers: this.#list(mostNames).catch(this.#tolerating(() => undefined)), expiresAtMs: Infinity };
    this.#listing = listing;
    const canChange = this.store.place.kind === 'cluster' && this.store.snapshotId === undefined;
    listing.numbers.then(
      (numbers) => {
        const nowMs = performance.now();
        if (numbers && canChange) listing.expiresAtMs = nowMs + (nowMs - startedAtMs) * LISTING_LIFETIMES;
      },
      () => {
        listing.expiresAtMs = 0;
      },
    );
    return listing.numbers;
  }
}
