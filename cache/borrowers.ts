/** What stands between a read and whoever waits for its bytes. */
import { Block } from '../native/arena.js';
import type { Address } from '../native/ffi.js';
import { libc } from '../native/libc.js';
import type { Completion, Lender, MemoryBorrower } from './contracts.js';
import type { PagePool } from './page-pool.js';

/** Keeps the pieces of a read pinned until the pages that were missing have arrived. */
export class PendingRead implements MemoryBorrower {
  readonly #addressesAndLengths: number[] = [];

  constructor(
    private readonly pool: PagePool,
    private readonly borrower: MemoryBorrower,
  ) {}

  takeMemory(address: number, length: number): void {
    this.#addressesAndLengths.push(address, length);
  }

  complete(errno: number): void {
    const pieces = this.#addressesAndLengths;
    for (let at = 0; at < pieces.length; at += 2) {
      if (errno === 0) this.borrower.takeMemory(pieces[at] as number, pieces[at + 1] as number, this.pool);
      else this.pool.release(pieces[at] as number, pieces[at + 1] as number);
    }
    this.borrower.complete(errno);
  }
}

/** For a reader that has a buffer of its own. */
export class CopyingBorrower implements MemoryBorrower {
  constructor(
    private target: Address,
    private readonly done: Completion,
  ) {}

  takeMemory(address: Address, length: number, lender: Lender): void {
    libc.memcpy(this.target, address, length);
    this.target += length;
    lender.release(address, length);
  }

  complete(errno: number): void {
    this.done.complete(errno);
  }
}

/** A buffer to read into, for a borrower that has none. It is lent once the read has completed. */
export class LentBlock implements Completion, Lender {
  readonly #block: Block;

  constructor(
    private readonly length: number,
    private readonly borrower: MemoryBorrower,
  ) {
    this.#block = Block.take(length);
  }

  get address(): Address {
    return this.#block.address;
  }

  complete(errno: number): void {
    if (errno === 0) this.borrower.takeMemory(this.address, this.length, this);
    else this.release();
    this.borrower.complete(errno);
  }

  release(): void {
    this.#block.release();
  }
}
