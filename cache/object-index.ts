import { PAGE_BYTES } from '../native/memory.js';
import { CachedObject } from './cached-object.js';
import type { CacheStore } from './store.js';

let lastId = 0;

/** The cached objects of one volume. */
export class ObjectIndex {
  readonly id = ++lastId;
  readonly objectBytes: number;
  readonly #objects = new Map<number, CachedObject>();

  constructor(
    readonly store: CacheStore,
    /** Indexed by `CacheCounter`. */
    readonly counters: Float64Array,
  ) {
    this.objectBytes = store.objectBytes;
  }

  /** The object that covers a byte of the volume. */
  find(offset: number): CachedObject | undefined {
    return this.#objects.get(Math.floor(offset / this.objectBytes));
  }

  /** Like `find`, but makes the object if need be. Put a page in it, or settle it. */
  ensure(offset: number): CachedObject {
    const number = Math.floor(offset / this.objectBytes);
    let object = this.#objects.get(number);
    if (object === undefined) {
      object = new CachedObject(this, number * this.objectBytes);
      this.#objects.set(number, object);
      this.store.welcome(object);
    }
    return object;
  }

  remove(object: CachedObject): boolean {
    if (this.find(object.offset) !== object) return false;
    this.#objects.delete(object.offset / this.objectBytes);
    this.store.unlist(object);
    return true;
  }

  /** The objects that overlap a range, which may be far larger than the cache. */
  overlapping(offset: number, length: number): CachedObject[] {
    const end = offset + length;
    if (length / this.objectBytes > this.#objects.size) {
      return [...this.#objects.values()].filter((each) => each.offset < end && each.offset + this.objectBytes > offset);
    }
    const found: CachedObject[] = [];
    for (let at = offset - (offset % this.objectBytes); at < end; at += this.objectBytes) {
      const object = this.find(at);
      if (object !== undefined) found.push(object);
    }
    return found;
  }

  /** The first slot of `object` that a range starting at `offset` touches. */
  firstSlot(object: CachedObject, offset: number): number {
    return Math.floor(Math.max(offset - object.offset, 0) / PAGE_BYTES);
  }

  /** The slot after the last that a range ending at `end` touches. */
  endSlot(object: CachedObject, end: number): number {
    return Math.ceil(Math.min(end - object.offset, this.objectBytes) / PAGE_BYTES);
  }

  /** Forgets the pages that a range touches and whose state lies between the two given, inclusive. */
  forget(offset: number, length: number, fromState: number, toState: number): void {
    for (const object of this.overlapping(offset, length)) {
      object.forget(this.firstSlot(object, offset), this.endSlot(object, offset + length), fromState, toState);
    }
  }
}
