import { Block } from '../../../native/arena.js';
import type { Address } from '../../../native/ffi.js';
import { declareResource } from '../../../native/leftovers.js';
import { libc } from '../../../native/libc.js';
import { alignDown, MAP_SHARED, PAGE_BYTES, Protection } from '../../../native/memory.js';

const MAX_PAGES = 16384;
let pageFlags: Block | undefined;

/**
 * Tells whether a range of a file is in the kernel's cache, so that `sendfile` will neither block nor fail.
 * The file is mapped only to have addresses to ask `mincore` about; no page is ever touched.
 */
export class PageCacheProbe {
  readonly #address: Address;
  readonly #length: number;
  readonly #undeclare: () => void;

  static create(fd: number, length: number): PageCacheProbe | undefined {
    const address = libc.mmap(0, length, Protection.READ, MAP_SHARED, fd, 0);
    return address < 0 ? undefined : new PageCacheProbe(address, length);
  }

  private constructor(address: Address, length: number) {
    this.#address = address;
    this.#length = length;
    this.#undeclare = declareResource({ kind: 'file-mapping', address, length });
  }

  isCached(offset: number, length: number): boolean {
    const start = alignDown(offset, PAGE_BYTES);
    const pageCount = Math.ceil((offset + length - start) / PAGE_BYTES);
    if (pageCount > MAX_PAGES || length > this.#length - offset) return false;
    pageFlags ??= Block.take(MAX_PAGES);
    // With pages above 4 KiB the kernel fills fewer flags, and the zeroes left over answer "no".
    const flags = pageFlags.bytes.fill(0, 0, pageCount);
    if (libc.mincore(this.#address + start, offset + length - start, pageFlags.address) < 0) return false;
    for (let page = 0; page < pageCount; page++) {
      if (((flags[page] as number) & 1) === 0) return false;
    }
    return true;
  }

  close(): void {
    this.#undeclare();
    libc.munmap(this.#address, this.#length);
  }
}
