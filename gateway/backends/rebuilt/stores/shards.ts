/** An erasure-coded object, from shards that are all of one version. */
import { LRUCache } from 'lru-cache';
import { BlockgateError, Errno, messageOf } from '../../../../native/errors.js';
import { type Address, viewOf } from '../../../../native/ffi.js';
import { alignUp, MIB } from '../../../../native/memory.js';
import { CorruptionError } from '../../../layout/on-disk.js';
import { splitRange } from '../../../layout/split-range.js';
import type { ReedSolomon } from '../erasure/reed-solomon.js';
import { formatVersion, type ObjectInfo } from '../osd/object-attributes.js';
import { giveBack } from '../spare-buffers.js';
import { agreedBy, UNCHECKED_EXPORT } from './agreement.js';
import type { HeldCopy, JoinedObject, Remarker } from './held-copy.js';
import { MAX_OBJECT_BYTES, unlessTimedOut } from './object-store.js';

/** An object's data shards. Their memory is reused once the cache and all readers have let go of them. */
class Decoding {
  #holderCount = 1;

  constructor(readonly shards: Promise<Buffer[]>) {}

  async use(work: (shards: Buffer[]) => void): Promise<void> {
    this.#holderCount++;
    await this.shards.then(work).finally(() => this.release());
  }

  release(): void {
    if (--this.#holderCount === 0) this.shards.then(giveBack, () => {});
  }
}

/** A read wants part of an object, and decoding takes all of it. */
export type DecodedObjects = LRUCache<JoinedObject, Decoding>;

export const decodedObjects = (): DecodedObjects =>
  new LRUCache({
    maxSize: 64 * MIB,
    sizeCalculation: (_, { sizeBytes }) => Math.max(sizeBytes, 1),
    dispose: (decoding) => decoding.release(),
  });

export interface Joining {
  code: ReedSolomon;
  decoded: DecodedObjects;
  remark: Remarker;
}

const NO_SPARE = "some objects have no spare shard, so only the OSDs' own checksums vouch for their bytes";

const formatShards = (numbers: Iterable<number | undefined>) => [...new Set(numbers)].sort().join(', ') || 'none';

export class JoinedShards implements JoinedObject {
  readonly sizeBytes: number;
  readonly version: string;
  readonly path = undefined;
  readonly #object: string;

  /** Throws if they are too few. There may be several `files` of one shard. */
  constructor(
    private readonly files: readonly [HeldCopy, ...HeldCopy[]],
    readonly info: ObjectInfo,
    private readonly joining: Joining,
  ) {
    this.sizeBytes = info.sizeBytes;
    this.version = formatVersion(info);
    this.#object = files[0].name.object;
    if (info.sizeBytes > 2 * MAX_OBJECT_BYTES) throw new CorruptionError(files[0].path, 'it is too large for RBD');
    // That there is nothing in it, any one shard can tell.
    if (info.sizeBytes > 0) this.#checkEnough(new Set(files.map(({ name }) => name.shard)), []);
  }

  #checkEnough(numbers: Set<number | undefined>, failures: string[]): void {
    const { dataCount } = this.joining.code.profile;
    if (numbers.size >= dataCount) return;
    const cause = `the erasure-coded ${this.#object} needs ${dataCount} shards of version ${this.version}, and has ${numbers.size} (number ${formatShards(numbers)})`;
    throw new BlockgateError(Errno.EIO, [cause, ...failures].join('; '));
  }

  async #readShard(file: HeldCopy): Promise<Buffer> {
    const { dataCount, parityCount, unitBytes } = this.joining.code.profile;
    const shardBytes = alignUp(this.sizeBytes, dataCount * unitBytes) / dataCount;
    const { sizeBytes } = await file.stat();
    const fits = sizeBytes === shardBytes || (file.mayBeTooLong && sizeBytes > shardBytes);
    if (fits && (file.name.shard as number) < dataCount + parityCount) return file.readStart(shardBytes);
    const cause = `${file.path}, with ${sizeBytes} bytes, is no shard of ${this.sizeBytes} bytes under k=${dataCount} m=${parityCount} stripe_unit=${unitBytes}`;
    throw new BlockgateError(Errno.EIO, cause);
  }

  async #decode(): Promise<Buffer[]> {
    const { code, remark } = this.joining;
    const shards = new Map<number, Buffer>();
    const failures: string[] = [];
    const readAny = async (number: number) => {
      for (const file of this.files.filter(({ name }) => name.shard === number)) {
        const bytes = await this.#readShard(file).catch(
          unlessTimedOut((error) => void failures.push(messageOf(error))),
        );
        if (bytes !== undefined) return shards.set(number, bytes);
      }
      return undefined;
    };
    await Promise.all([...new Set(this.files.map(({ name }) => name.shard as number))].map(readAny));
    this.#checkEnough(new Set(shards.keys()), failures);
    for (const failure of failures) remark(`a shard of ${this.#object} is not used: ${failure}`, false);
    const { data, wrongShard } = (await code.decode(shards)) ?? {};
    if (data === undefined) {
      const cause = `shards ${formatShards(shards.keys())} of ${this.#object} contradict each other: one is corrupt, or the code is not ${code.profile.code}`;
      throw new BlockgateError(Errno.EIO, cause);
    }
    if (wrongShard !== undefined)
      remark(`shard ${wrongShard} of ${this.#object} is not used: all others contradict it`, false);
    if (shards.size === code.profile.dataCount) {
      const isGuess = this.files.some(({ isChecksummed }) => !isChecksummed);
      remark(isGuess ? UNCHECKED_EXPORT : NO_SPARE, isGuess);
    }
    giveBack([...shards.values()].filter((bytes) => !data.includes(bytes)));
    return data;
  }

  #decoding(): Decoding {
    const { decoded } = this.joining;
    const known = decoded.get(this);
    if (known !== undefined) return known;
    const decoding = new Decoding(this.#decode());
    decoded.set(this, decoding);
    decoding.shards.catch(() => decoded.delete(this));
    return decoding;
  }

  async read(offset: number, length: number, address: Address): Promise<void> {
    if (length === 0) return;
    const { dataCount, unitBytes } = this.joining.code.profile;
    const target = viewOf(address, length);
    await this.#decoding().use((shards) => {
      for (const piece of splitRange({ offset, length }, unitBytes)) {
        const unit = Math.floor(piece.offset / unitBytes);
        const at = Math.floor(unit / dataCount) * unitBytes + (piece.offset % unitBytes);
        (shards[unit % dataCount] as Buffer).copy(target, piece.offset - offset, at, at + piece.length);
      }
    });
  }

  async verify(): Promise<void> {
    if (this.sizeBytes > 0) await this.#decoding().shards;
  }

  ask<Value>(what: string, read: (copy: HeldCopy) => Promise<Value>): Promise<Value> {
    return agreedBy(this.files, what, read, this.joining.remark);
  }
}
