import assert from 'node:assert/strict';
import { BLOCK_BYTES, blocksOf, describeBlock } from './stamps.js';

/** What a snapshot holds. Taken under load, it is like one long read of its image, until `pin` makes it exact. */
export class Snapshot {
  /** As for a `Ledger`. */
  mayFail = false;
  content;
  #whenTaken;

  /** Call it just before the snapshot is taken. */
  constructor(name, ledger, answered) {
    this.name = name;
    this.label = `snapshot ${name} of ${ledger.label}`;
    this.sizes = [ledger.sizeBytes];
    this.#whenTaken = ledger.expect(answered);
  }

  pin(content) {
    assert.equal(content.length, this.sizes[0], `the size of ${this.label}`);
    assert.ifError(this.#faultIn(0, content));
    this.content = content;
  }

  #faultIn(offset, bytes) {
    if (this.content === undefined) return this.#whenTaken.faultIn(offset, bytes);
    for (const [block, piece] of blocksOf(offset, bytes)) {
      const right = this.content.subarray(block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES);
      if (!piece.equals(right))
        return `block ${block} of ${this.label} holds ${describeBlock(piece)}, not ${describeBlock(right)}`;
    }
    return undefined;
  }

  expect() {
    return { sizes: () => this.sizes, faultIn: (offset, bytes) => this.#faultIn(offset, bytes) };
  }
}
