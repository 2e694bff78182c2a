import { Block } from '../../../native/arena.js';
import { Errno } from '../../../native/errors.js';
import { type Address, orErrno } from '../../../native/ffi.js';
import type { HeldFile } from '../../../native/held-file.js';
import { IoVector } from '../../../native/io-vector.js';
import { declareResource } from '../../../native/leftovers.js';
import { libc, RWF_NOWAIT } from '../../../native/libc.js';
import { alignDown, MAP_SHARED, Protection, SYSTEM_PAGE_BYTES } from '../../../native/memory.js';

const MAX_PAGES = 16384;
let pageFlags: Block | undefined;
const vector = new IoVector();

interface Mapping {
  address: Address;
  length: number;
  undeclare(): void;
}

/**
 * Reads on the loop what is in the kernel's cache of a file. RWF_NOWAIT alone is no protection: on a miss it may
 * start the read, and wait for room in a stalled disk's queue. So `mincore` is asked first. The file is mapped only
 * to have addresses to ask about; no page is ever touched.
 */
export class PageCache {
  readonly #file: HeldFile;
  /** Whether calls without RWF_NOWAIT, such as `sendfile`, may read what is cached. */
  readonly readsFreely: boolean;
  #readFlags = RWF_NOWAIT;
  #mapping: Mapping | undefined;
  #isClosed = false;

  constructor(file: HeldFile, readsFreely: boolean) {
    this.#file = file;
    this.readsFreely = readsFreely;
  }

  /** Until this has resolved, and if the address space is too small, nothing beyond the old length counts as cached. */
  async cover(length: number): Promise<void> {
    if (this.#isClosed || length <= (this.#mapping?.length ?? 0)) return;
    const { calls, fd } = this.#file;
    const address = await calls.syscall(libc.mmap, 0, length, Protection.READ, MAP_SHARED, fd, 0);
    if (address < 0) return;
    this.#unmap();
    this.#mapping = { address, length, undeclare: declareResource({ kind: 'file-mapping', address, length }) };
    if (this.#isClosed) this.#unmap();
  }

  has(offset: number, length: number): boolean {
    const mapping = this.#mapping;
    const start = alignDown(offset, SYSTEM_PAGE_BYTES);
    const pageCount = Math.ceil((offset + length - start) / SYSTEM_PAGE_BYTES);
    if (mapping === undefined || pageCount > MAX_PAGES || length > mapping.length - offset) return false;
    pageFlags ??= Block.take(MAX_PAGES);
    if (libc.mincore(mapping.address + start, offset + length - start, pageFlags.address) < 0) return false;
    const flags = pageFlags.bytes;
    for (let page = 0; page < pageCount; page++) {
      if (((flags[page] as number) & 1) === 0) return false;
    }
    return true;
  }

  /** False if the kernel would have had to wait, or the file ends too soon. A loop that `mayBlock` need not ask first. */
  read(offset: number, length: number, address: Address, mayBlock: boolean): boolean {
    if (!(mayBlock && this.#readFlags === RWF_NOWAIT) && !this.has(offset, length)) return false;
    vector.clear().push(address, length);
    const result = orErrno(libc.preadv2(this.#file.fd, vector.address, 1, offset, this.#readFlags));
    if (result === -Errno.EOPNOTSUPP && this.readsFreely) this.#readFlags = 0;
    return result === length;
  }

  /** It cannot block: the descriptor is still open, and the mapping has no pages. */
  #unmap(): void {
    const mapping = this.#mapping;
    if (mapping === undefined) return;
    this.#mapping = undefined;
    mapping.undeclare();
    libc.munmap(mapping.address, mapping.length);
  }

  close(): void {
    this.#isClosed = true;
    this.#unmap();
  }
}
