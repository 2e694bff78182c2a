/** This thread's payload buffers: page-aligned, recycled by size, never seen by the garbage collector. */
import { type Address, viewOf } from './ffi.js';
import { allowHugePages, MIB, PAGE_BYTES, reserveMemory, returnMemory } from './memory.js';

const CHUNK_BYTES = 32 * MIB;
/** Idle buffers stay resident up to this much, because faulting pages in again costs more than the I/O. */
const WARM_LIMIT_BYTES = 40 * MIB;

class SizeClass {
  readonly warm: Block[] = [];
  /** Blocks whose pages went back to the system. */
  readonly cold: Block[] = [];
  #nextAddress = 0;
  #chunkEnd = 0;

  constructor(readonly blockBytes: number) {}

  carve(): Block {
    if (this.#nextAddress === this.#chunkEnd) {
      const chunkBytes = Math.max(CHUNK_BYTES, this.blockBytes);
      this.#nextAddress = reserveMemory(chunkBytes);
      // Direct I/O on scattered small pages is split into many requests to the disk.
      if (this.blockBytes >= MIB) allowHugePages(this.#nextAddress, chunkBytes, true);
      this.#chunkEnd = this.#nextAddress + chunkBytes;
    }
    this.#nextAddress += this.blockBytes;
    return new Block(this.#nextAddress - this.blockBytes, this);
  }
}

const sizeClasses = Array.from({ length: 20 }, (_, order) => new SizeClass(PAGE_BYTES * 2 ** order));
let warmBytes = 0;
let lentBytes = 0;

export class Block {
  readonly address: Address;
  readonly capacity: number;
  readonly #sizeClass: SizeClass;
  #isLent = false;
  #bytes: Buffer | undefined;
  #view: DataView | undefined;

  /** A block of at least `length` bytes, with whatever its last user left in it. */
  static take(length: number): Block {
    const sizeClass = sizeClasses[length <= PAGE_BYTES ? 0 : 20 - Math.clz32(length - 1)] as SizeClass;
    let block = sizeClass.warm.pop();
    if (block === undefined) block = sizeClass.cold.pop() ?? sizeClass.carve();
    else warmBytes -= block.capacity;
    block.#isLent = true;
    lentBytes += block.capacity;
    return block;
  }

  /** The capacity of all blocks that this thread has taken and not released. */
  static get lentBytes(): number {
    return lentBytes;
  }

  constructor(address: Address, sizeClass: SizeClass) {
    this.address = address;
    this.capacity = sizeClass.blockBytes;
    this.#sizeClass = sizeClass;
  }

  get bytes(): Buffer {
    this.#bytes ??= viewOf(this.address, this.capacity);
    return this.#bytes;
  }

  get view(): DataView {
    this.#view ??= new DataView(this.bytes.buffer);
    return this.#view;
  }

  release(): void {
    if (!this.#isLent) throw new Error('a block was released twice');
    this.#isLent = false;
    lentBytes -= this.capacity;
    if (warmBytes + this.capacity > WARM_LIMIT_BYTES) coolIdleBlocks(this.capacity);
    warmBytes += this.capacity;
    this.#sizeClass.warm.push(this);
  }
}

/** Makes room among the warm blocks, largest first: those are the cheapest to give back per byte. */
function coolIdleBlocks(neededBytes: number): void {
  for (let order = sizeClasses.length - 1; order >= 0; order--) {
    const { warm, cold } = sizeClasses[order] as SizeClass;
    while (warmBytes + neededBytes > WARM_LIMIT_BYTES && warm.length > 0) {
      const block = warm.pop() as Block;
      returnMemory(block.address, block.capacity);
      warmBytes -= block.capacity;
      cold.push(block);
    }
  }
}

export async function withBlock<Result>(length: number, use: (block: Block) => Promise<Result>): Promise<Result> {
  const block = Block.take(length);
  try {
    return await use(block);
  } finally {
    block.release();
  }
}
