import type { Address } from '../native/ffi.js';
import type { Lender } from './device.js';

/** Where the bytes of one read lie: in pieces of memory, or in one file. Reused, so that it allocates nothing. */
export class ReadPieces {
  count = 0;
  readonly addresses: Address[] = [];
  readonly lengths: number[] = [];
  readonly #lenders: (Lender | undefined)[] = [];
  /** Negative unless the whole read is `fileOffset` onward of this file. */
  fileFd = -1;
  fileOffset = 0;

  add(address: Address, length: number, lender: Lender | undefined): void {
    this.addresses[this.count] = address;
    this.lengths[this.count] = length;
    this.#lenders[this.count++] = lender;
  }

  release(): void {
    for (let index = 0; index < this.count; index++) {
      this.#lenders[index]?.release(this.addresses[index] as Address, this.lengths[index] as number);
    }
    this.count = 0;
    this.fileFd = -1;
  }
}
