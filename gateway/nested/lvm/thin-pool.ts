/** A pool of the kernel's dm-thin target: which chunks of its data each of its volumes has. */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { GIB, KIB } from '../../../native/memory.js';
import type { BlockDevice, Range } from '../../device.js';
import { SECTOR_BYTES, uint64At } from '../../layout/on-disk.js';
import { BLOCK_BYTES, corruptThinMetadata, readBlock, Trees, verifyBlock } from './thin-btree.js';

const Field = {
  FLAGS: 4,
  MAGIC: 32,
  VERSION: 40,
  TRANSACTION: 48,
  MAPPINGS_ROOT: 320,
  DETAILS_ROOT: 328,
  CHUNK_SECTORS: 336,
  BLOCK_SECTORS: 340,
  INCOMPATIBLE_FEATURES: 360,
};
const MAGIC = 27022010;
const SUPERBLOCK_SALT = 160774;
const VERSIONS = [1, 2];
const NEEDS_CHECK = 1;
const MIN_CHUNK_BYTES = 64 * KIB;
const ROOT_BYTES = 8;
/** A time in three bytes, and the number of a chunk in five. */
const Mapping = { CHUNK_AT: 3, CHUNK_BYTES: 5, BYTES: 8 };
/** The transaction and the time of a volume's creation lie side by side. */
const Details = { BIRTH_AT: 8, BIRTH_END: 20, BYTES: 24 };
const MAX_ATTEMPTS = 16;

/** A range of a thin volume that lies in one piece in the pool's data. */
export interface Run extends Range {
  readonly dataOffset: number;
}

/** The pool as of one superblock. */
export class Commit {
  readonly chunkBytes: number;
  /** LVM counts its changes to the pool here, and in its own metadata. */
  readonly transactionId: number;
  readonly needsCheck: boolean;
  readonly #trees: Trees;

  constructor(
    metadata: BlockDevice,
    readonly superblock: Buffer,
  ) {
    verifyBlock(superblock, 0, SUPERBLOCK_SALT);
    const isKnown =
      uint64At(superblock, Field.MAGIC) === MAGIC &&
      VERSIONS.includes(superblock.readUInt32LE(Field.VERSION)) &&
      superblock.readUInt32LE(Field.BLOCK_SECTORS) * SECTOR_BYTES === BLOCK_BYTES &&
      superblock.readUInt32LE(Field.INCOMPATIBLE_FEATURES) === 0;
    if (!isKnown) throw new BlockgateError(Errno.ENOTSUP, "the thin pool's metadata has an unknown version or feature");
    this.chunkBytes = superblock.readUInt32LE(Field.CHUNK_SECTORS) * SECTOR_BYTES;
    if (this.chunkBytes < MIN_CHUNK_BYTES || this.chunkBytes > GIB)
      throw corruptThinMetadata('its chunk size is impossible');
    this.transactionId = uint64At(superblock, Field.TRANSACTION);
    this.needsCheck = (superblock.readUInt32LE(Field.FLAGS) & NEEDS_CHECK) !== 0;
    this.#trees = new Trees(metadata);
  }

  async #entryOf(volumeId: number, rootAt: number, valueBytes: number): Promise<Buffer> {
    const entry = await this.#trees.lookUp(uint64At(this.superblock, rootAt), valueBytes, volumeId);
    if (entry === undefined) throw new BlockgateError(Errno.ENODEV, `its thin pool has no volume ${volumeId}`);
    return entry;
  }

  /** Tells a volume from a later one with the same id. */
  async birthOf(volumeId: number): Promise<string> {
    const details = await this.#entryOf(volumeId, Field.DETAILS_ROOT, Details.BYTES);
    return details.toString('hex', Details.BIRTH_AT, Details.BIRTH_END);
  }

  /** In order, what a volume has of a range. It yields once for each leaf of the tree. */
  async *runsOf(volumeId: number, { offset, length }: Range): AsyncGenerator<Run[]> {
    const { chunkBytes } = this;
    const root = uint64At(await this.#entryOf(volumeId, Field.MAPPINGS_ROOT, ROOT_BYTES), 0);
    const wanted = { first: Math.floor(offset / chunkBytes), end: Math.ceil((offset + length) / chunkBytes) };
    for await (const { keys, values } of this.#trees.leaves(root, Mapping.BYTES, wanted)) {
      const runs: { offset: number; length: number; dataOffset: number }[] = [];
      for (let index = 0; (keys[index] ?? Infinity) < wanted.end; index++) {
        const key = keys[index] as number;
        if (key < wanted.first) continue;
        const start = Math.max(offset, key * chunkBytes);
        const runBytes = Math.min(offset + length, (key + 1) * chunkBytes) - start;
        const chunk = values.readUIntLE(index * Mapping.BYTES + Mapping.CHUNK_AT, Mapping.CHUNK_BYTES);
        const dataOffset = chunk * chunkBytes + (start % chunkBytes);
        const last = runs.at(-1);
        if (last && last.offset + last.length === start && last.dataOffset + last.length === dataOffset)
          last.length += runBytes;
        else runs.push({ offset: start, length: runBytes, dataOffset });
      }
      yield runs;
    }
  }
}

export class ThinPool {
  static async open(metadata: BlockDevice, data: BlockDevice): Promise<ThinPool> {
    return new ThinPool(metadata, data, new Commit(metadata, await readBlock(metadata, 0)));
  }

  private constructor(
    private readonly metadata: BlockDevice,
    readonly data: BlockDevice,
    public latest: Commit,
  ) {}

  /**
   * A running guest reuses the blocks and chunks of a commit once it has made the next, and they pass every check. So
   * what `work` finds, a failure too, counts only if the superblock is still the same afterwards.
   */
  async withinOneCommit<Result>(work: (commit: Commit) => Promise<Result>): Promise<Result> {
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const commit = this.latest;
      const outcome = work(commit);
      await outcome.catch(() => {});
      const superblock = await readBlock(this.metadata, 0);
      if (superblock.equals(commit.superblock)) return outcome;
      if (!superblock.equals(this.latest.superblock)) this.latest = new Commit(this.metadata, superblock);
    }
    throw new BlockgateError(
      Errno.EIO,
      'its thin pool changes faster than it can be read',
      'Read a snapshot of the disk',
    );
  }
}
