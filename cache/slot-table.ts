const BUCKET_COUNT = 2 ** 17;
/** Odd, and far from a power of two, so that pages at regular distances do not share a bucket. */
const SPREAD = 40_503;
export const NO_SLOT = -1;

/** Neighbouring pages get neighbouring buckets, so a large write reads the table in order. */
const bucketOf = (page: number) => ((page >>> 0) + Math.imul(page / BUCKET_COUNT, SPREAD)) & (BUCKET_COUNT - 1);

/** Which slot of a journal has each page. A `Map` would miss the processor's cache for every one. */
export class SlotTable {
  size = 0;
  /** The first slot of each bucket, and the one after each slot. Both are stored plus one, so that zero is none. */
  readonly #first = new Int32Array(BUCKET_COUNT);
  readonly #next: Int32Array;
  readonly #pages: Float64Array;

  constructor(slotCount: number) {
    this.#next = new Int32Array(slotCount);
    this.#pages = new Float64Array(slotCount);
  }

  /** For a page that has no slot. */
  add(page: number, slot: number): void {
    const bucket = bucketOf(page);
    this.#pages[slot] = page;
    this.#next[slot] = this.#first[bucket] as number;
    this.#first[bucket] = slot + 1;
    this.size++;
  }

  /** Returns the slot that the page had, or `NO_SLOT`. */
  remove(page: number): number {
    let links: Int32Array = this.#first;
    for (let at = bucketOf(page); links[at] !== 0; links = this.#next) {
      const slot = (links[at] as number) - 1;
      if (this.#pages[slot] === page) {
        links[at] = this.#next[slot] as number;
        this.size--;
        return slot;
      }
      at = slot;
    }
    return NO_SLOT;
  }
}
