/** The B-trees in the metadata of a thin pool. Keys have 64 bits, and each node is a block with a checksum. */
import { LRUCache } from 'lru-cache';
import { KIB } from '../../../native/memory.js';
import type { BlockDevice } from '../../device.js';
import { readBytes } from '../../io/device-io.js';
import { crc32cRegister } from '../../layout/crc32.js';
import { CorruptionError, uint64At } from '../../layout/on-disk.js';

export const BLOCK_BYTES = 4 * KIB;
const Header = { CHECKSUM: 0, FLAGS: 4, OWN_BLOCK: 8, COUNT: 16, CAPACITY: 20, VALUE_BYTES: 24, END: 32 };
const NodeKind = { INTERNAL: 1, LEAF: 2 };
const NODE_SALT = 121107;
const KEY_BYTES = 8;
const CHILD_BYTES = 8;
/** The largest metadata has four million blocks, which need five levels. */
const MAX_DEPTH = 16;
const CACHED_NODES = 256;

export interface TreeNode {
  isLeaf: boolean;
  /** Ascending. In an internal node, each is the lowest that its child may have. */
  keys: number[];
  valueBytes: number;
  values: Buffer;
}

/** From `first` up to, and without, `end`. */
export interface KeyRange {
  first: number;
  end: number;
}

export function corruptThinMetadata(flaw: string): CorruptionError {
  return new CorruptionError("the thin pool's metadata", flaw, 'Repair a copy of the disk with lvconvert --repair');
}

/** Throws unless a block is whole and in its place. `salt` differs with its kind. */
export function verifyBlock(block: Buffer, number: number, salt: number): void {
  const checksum = (crc32cRegister(block.subarray(Header.FLAGS), 0xffffffff) ^ salt) >>> 0;
  if (checksum !== block.readUInt32LE(Header.CHECKSUM)) throw corruptThinMetadata(`block ${number} fails its checksum`);
  if (uint64At(block, Header.OWN_BLOCK) !== number) throw corruptThinMetadata(`block ${number} is out of place`);
}

export async function readBlock(metadata: BlockDevice, number: number): Promise<Buffer> {
  if ((number + 1) * BLOCK_BYTES > metadata.sizeBytes) throw corruptThinMetadata(`it has no block ${number}`);
  return readBytes(metadata, number * BLOCK_BYTES, BLOCK_BYTES);
}

function parseNode(block: Buffer, number: number): TreeNode {
  verifyBlock(block, number, NODE_SALT);
  const kind = block.readUInt32LE(Header.FLAGS);
  const count = block.readUInt32LE(Header.COUNT);
  const capacity = block.readUInt32LE(Header.CAPACITY);
  const valueBytes = block.readUInt32LE(Header.VALUE_BYTES);
  const fits = count <= capacity && Header.END + capacity * (KEY_BYTES + valueBytes) <= BLOCK_BYTES;
  const isLeaf = kind === NodeKind.LEAF;
  if (!fits || !(isLeaf || (kind === NodeKind.INTERNAL && count > 0)))
    throw corruptThinMetadata(`block ${number} is no node of a tree`);
  const keys = Array.from({ length: count }, (_, index) => uint64At(block, Header.END + index * KEY_BYTES));
  if (keys.some((key, index) => key <= (keys[index - 1] ?? -1)))
    throw corruptThinMetadata(`the keys of block ${number} are out of order`);
  return { isLeaf, keys, valueBytes, values: block.subarray(Header.END + capacity * KEY_BYTES) };
}

/** The trees of one transaction. A later one may reuse their blocks. */
export class Trees {
  readonly #nodes = new LRUCache<number, TreeNode>({ max: CACHED_NODES });

  constructor(private readonly metadata: BlockDevice) {}

  async #node(number: number): Promise<TreeNode> {
    const node = this.#nodes.get(number) ?? parseNode(await readBlock(this.metadata, number), number);
    this.#nodes.set(number, node);
    return node;
  }

  /** In order, the leaves that may have any of the `wanted` keys. */
  leaves(root: number, valueBytes: number, wanted: KeyRange): AsyncGenerator<TreeNode> {
    return this.#descend(root, valueBytes, wanted, { first: 0, end: Infinity }, 0);
  }

  /** Holding each node to the keys that its parent `allows` also keeps a walk from coming by it twice. */
  async *#descend(
    number: number,
    valueBytes: number,
    wanted: KeyRange,
    allows: KeyRange,
    depth: number,
  ): AsyncGenerator<TreeNode> {
    if (depth > MAX_DEPTH) throw corruptThinMetadata('a tree never ends');
    const node = await this.#node(number);
    const { isLeaf, keys, values } = node;
    const isInRange = (keys[0] ?? Infinity) >= allows.first && (keys.at(-1) ?? -1) < allows.end;
    if (!isInRange || node.valueBytes !== (isLeaf ? valueBytes : CHILD_BYTES))
      throw corruptThinMetadata(`block ${number} does not belong in its tree`);
    if (isLeaf) return yield node;
    for (let index = 0; (keys[index] ?? Infinity) < wanted.end; index++) {
      const child = { first: keys[index] as number, end: keys[index + 1] ?? allows.end };
      if (child.end > wanted.first)
        yield* this.#descend(uint64At(values, index * CHILD_BYTES), valueBytes, wanted, child, depth + 1);
    }
  }

  async lookUp(root: number, valueBytes: number, key: number): Promise<Buffer | undefined> {
    for await (const { keys, values } of this.leaves(root, valueBytes, { first: key, end: key + 1 })) {
      const index = keys.indexOf(key);
      if (index >= 0) return values.subarray(index * valueBytes, (index + 1) * valueBytes);
    }
    return undefined;
  }
}
