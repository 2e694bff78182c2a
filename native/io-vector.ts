import { Block } from './arena.js';
import type { Address } from './ffi.js';
import { getUint64LE, setUint64LE } from './memory.js';

const IOVEC_BYTES = 16;

/** An array of `struct iovec`. Pieces that touch in memory become one entry. */
export class IoVector {
  /** IOV_MAX, which is also the number of pages in 4 MiB. */
  static readonly CAPACITY = 1024;

  static readonly #spare: IoVector[] = [];

  /** An empty vector. Release it when nothing reads it any more. */
  static take(): IoVector {
    return IoVector.#spare.pop() ?? new IoVector();
  }

  readonly #block = Block.take(IoVector.CAPACITY * IOVEC_BYTES);
  readonly #view = this.#block.view;
  readonly address = this.#block.address;
  count = 0;
  totalBytes = 0;
  #lastEnd = 0;
  #lastLength = 0;

  release(): void {
    IoVector.#spare.push(this.clear());
  }

  get isFull(): boolean {
    return this.count === IoVector.CAPACITY;
  }

  clear(): this {
    this.count = 0;
    this.totalBytes = 0;
    return this;
  }

  push(address: Address, length: number): this {
    if (this.count === 0 || address !== this.#lastEnd) {
      setUint64LE(this.#view, this.count++ * IOVEC_BYTES, address);
      this.#lastLength = 0;
    }
    this.#lastLength += length;
    this.#lastEnd = address + length;
    this.totalBytes += length;
    setUint64LE(this.#view, this.count * IOVEC_BYTES - 8, this.#lastLength);
    return this;
  }

  addressAt(index: number): Address {
    return getUint64LE(this.#view, index * IOVEC_BYTES);
  }

  lengthAt(index: number): number {
    return getUint64LE(this.#view, index * IOVEC_BYTES + 8);
  }
}
