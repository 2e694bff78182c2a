import type { ObjectIndex } from './object-index.js';
import { Use } from './recent-uses.js';

/** Keeping a write costs a copy, which is about an eighth of what fetching it again does. */
const MIN_READ_BACK_SHARE = 1 / 8;
/** Keeping a read costs little, but pushes out something else. */
const MIN_REREAD_SHARE = 1 / 3;

/** Of the stretches that lately had one kind of use, how many were read afterwards. */
class ReuseShare {
  #usedCount = 0;
  #reusedCount = 0;

  constructor(private readonly memoryCount: number) {}

  noteUse(): void {
    if (++this.#usedCount <= this.memoryCount) return;
    this.#usedCount /= 2;
    this.#reusedCount /= 2;
  }

  noteReuse(): void {
    this.#reusedCount++;
  }

  exceeds(share: number): boolean {
    return this.#reusedCount > this.#usedCount * share;
  }
}

/**
 * Decides which of a volume's large requests are worth a place in the cache. Most are never read again, so they pass it
 * by, until the volume's own history shows otherwise. Small ones always get a place.
 */
export class Admission {
  readonly #reads: ReuseShare;
  readonly #writes: ReuseShare;

  constructor(private readonly index: ObjectIndex) {
    const { capacity } = index.store.recentUses;
    this.#reads = new ReuseShare(capacity);
    this.#writes = new ReuseShare(capacity);
  }

  /** Call it for every read, and for hits too. Returns whether what it lacks should be kept. */
  noteRead(offset: number, length: number): boolean {
    const { store, id } = this.index;
    const { recentUses } = store;
    const isLarge = length >= recentUses.stretchBytes;
    let wasUsed = false;
    for (let at = recentUses.firstFrom(offset), end = recentUses.firstFrom(offset + length); at < end; at++) {
      const lastUse = recentUses.lastOf(id, at);
      if (lastUse === Use.WRITE) this.#writes.noteReuse();
      if (lastUse === Use.READ && isLarge) this.#reads.noteReuse();
      if (isLarge) this.#reads.noteUse();
      if (isLarge || lastUse === Use.WRITE) recentUses.note(id, at, Use.READ);
      wasUsed ||= lastUse !== Use.NONE;
    }
    return !isLarge || wasUsed || this.#reads.exceeds(MIN_REREAD_SHARE) || store.hasUnusedRoom(length);
  }

  /** Call it for every write that the backing has taken. Returns whether a copy should be kept. */
  noteWrite(offset: number, length: number): boolean {
    const { store, id } = this.index;
    const { recentUses } = store;
    if (length < recentUses.stretchBytes) return true;
    for (let at = recentUses.firstFrom(offset), end = recentUses.firstFrom(offset + length); at < end; at++) {
      this.#writes.noteUse();
      recentUses.note(id, at, Use.WRITE);
    }
    return this.#writes.exceeds(MIN_READ_BACK_SHARE) || this.#replacesReusedData(offset, length);
  }

  #replacesReusedData(offset: number, length: number): boolean {
    const object = this.index.find(offset);
    return object?.isReused === true && object.has(this.index.firstSlot(object, offset), offset, offset + length);
  }
}
