/** This thread's payload buffers: aligned to 4 KiB, recycled by size, never seen by the garbage collector. */
import { type Address, viewOf } from './ffi.js';
import { alignDown, allowHugePages, MIB, PAGE_BYTES, Reservation, returnMemory, SYSTEM_PAGE_BYTES } from './memory.js';

const CHUNK_BYTES = 32 * MIB;
/** Idle buffers stay resident up to this much, because faulting pages in again costs more than the I/O. */
const WARM_LIMIT_BYTES = 40 * MIB;

class SizeClass {
  readonly warm: Block[] = [];
  /** Blocks whose pages went back to the system, or will once the blocks that share them are cold too. */
  readonly #cold: Block[] = [];
  /** By the address of a system page that holds several blocks. */
  readonly #coldBytes = new Map<Address, number>();
  readonly #chunkBytes: number;
  #chunk: Reservation | undefined;
  #carvedBytes = 0;

  constructor(readonly blockBytes: number) {
    this.#chunkBytes = Math.max(CHUNK_BYTES, blockBytes);
  }

  takeCold(): Block {
    const block = this.#cold.pop();
    if (block === undefined) return this.#carve();
    if (this.blockBytes < SYSTEM_PAGE_BYTES) this.#countCold(block, -this.blockBytes);
    return block;
  }

  cool(block: Block): void {
    this.#cold.push(block);
    if (this.blockBytes >= SYSTEM_PAGE_BYTES) returnMemory(block.address, this.blockBytes);
    else if (this.#countCold(block, this.blockBytes) === SYSTEM_PAGE_BYTES)
      returnMemory(alignDown(block.address, SYSTEM_PAGE_BYTES), SYSTEM_PAGE_BYTES);
  }

  /** Returns how much of the block's system page is cold after the change. */
  #countCold({ address }: Block, changeBytes: number): number {
    const page = alignDown(address, SYSTEM_PAGE_BYTES);
    const coldBytes = (this.#coldBytes.get(page) ?? 0) + changeBytes;
    this.#coldBytes.set(page, coldBytes);
    return coldBytes;
  }

  #carve(): Block {
    if (this.#chunk === undefined || this.#carvedBytes === this.#chunkBytes) {
      this.#chunk = new Reservation(this.#chunkBytes);
      this.#carvedBytes = 0;
      // Direct I/O on scattered small pages is split into many requests to the disk.
      if (this.blockBytes >= MIB) allowHugePages(this.#chunk.address, this.#chunkBytes, true);
    }
    const address = this.#chunk.address + this.#carvedBytes;
    this.#chunk.commit(this.#carvedBytes + this.blockBytes);
    this.#carvedBytes += this.blockBytes;
    return new Block(address, this);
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
    if (block === undefined) block = sizeClass.takeCold();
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
    const sizeClass = sizeClasses[order] as SizeClass;
    while (warmBytes + neededBytes > WARM_LIMIT_BYTES && sizeClass.warm.length > 0) {
      sizeClass.cool(sizeClass.warm.pop() as Block);
      warmBytes -= sizeClass.blockBytes;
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
