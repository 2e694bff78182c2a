export const Use = { NONE: 0, READ: 1, WRITE: 2 } as const;

const USE_BITS = 2;
const USE_MASK = (1 << USE_BITS) - 1;
/** A prime, so that the same place in two volumes has two cells. */
const VOLUME_STRIDE = 40_507;

/**
 * How the stretches of a thread's volumes were last used by large requests, for about as much data as the cache could
 * hold. A newer stretch takes the cell of an older one. It only guides choices, so a rare mix-up does no harm.
 */
export class RecentUses {
  readonly capacity: number;
  readonly #cells: Int32Array;

  /** A request of `stretchBytes` or more is large. */
  constructor(
    readonly stretchBytes: number,
    cacheBytes: number,
  ) {
    this.capacity = Math.max(1, Math.ceil(cacheBytes / stretchBytes));
    this.#cells = new Int32Array(this.capacity);
  }

  /** A request counts for the stretches that begin inside it, so neighbours never share one. */
  firstFrom(offset: number): number {
    return Math.ceil(offset / this.stretchBytes);
  }

  lastOf(volumeId: number, stretch: number): number {
    const cell = this.#cells[this.#placeOf(volumeId, stretch)] as number;
    return (cell & ~USE_MASK) === tagOf(volumeId, stretch) ? cell & USE_MASK : Use.NONE;
  }

  note(volumeId: number, stretch: number, use: number): void {
    this.#cells[this.#placeOf(volumeId, stretch)] = tagOf(volumeId, stretch) | use;
  }

  #placeOf(volumeId: number, stretch: number): number {
    return (stretch + volumeId * VOLUME_STRIDE) % this.capacity;
  }
}

const tagOf = (volumeId: number, stretch: number) => (stretch ^ Math.imul(volumeId, 0x9e3779b1)) << USE_BITS;
