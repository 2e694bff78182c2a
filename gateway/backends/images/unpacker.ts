/** Decompresses off the loop, several packs at a time, and keeps the latest for the reads that follow. */
import { availableParallelism } from 'node:os';
import { promisify } from 'node:util';
import { inflateRaw } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, messageOf } from '../../../native/errors.js';
import { MIB } from '../../../native/memory.js';
import { decompressZstd } from '../../../native/zstd.js';
import type { BlockDevice } from '../../device.js';
import { readBytes } from '../../io/device-io.js';
import { CorruptionError } from '../../layout/on-disk.js';
import type { Compression, Pack } from './disk-map.js';

const CACHE_BYTES = 16 * MIB;
/** It bounds the memory of a flood of reads, and keeps enough ahead of the threads. */
const PACKS_AT_ONCE = 16;

const DECOMPRESSORS: Record<Compression, (packed: Buffer, maxBytes: number) => Promise<Buffer>> = {
  // With a byte to spare, the end of the stream is seen in the same trip to a thread.
  deflate: (packed, maxBytes) => promisify(inflateRaw)(packed, { chunkSize: maxBytes + 1, maxOutputLength: maxBytes }),
  zstd: decompressZstd,
};

/** One for a whole chain of containers. */
export class Unpacker {
  readonly #unpacked = new LRUCache<string, Buffer>({ maxSize: CACHE_BYTES, sizeCalculation: ({ length }) => length });
  readonly #unpacking = new Map<string, Promise<Buffer>>();
  readonly #packs = new BlockingCalls('compressed data', { isOuter: true, limit: PACKS_AT_ONCE });
  readonly #threads = new BlockingCalls('decompression', { limit: Math.min(availableParallelism(), PACKS_AT_ONCE) });

  /** `label` names the container, and no other of the chain. */
  unpack(container: BlockDevice, label: string, pack: Pack): Buffer | Promise<Buffer> {
    const key = `${pack.offset} ${pack.length} ${label}`;
    const known = this.#unpacked.get(key) ?? this.#unpacking.get(key);
    if (known !== undefined) return known;
    const unpacking = this.#packs
      .run(async () => {
        const bytes = await this.#decompress(await readBytes(container, pack.offset, pack.length), label, pack);
        this.#unpacked.set(key, bytes);
        return bytes;
      })
      .finally(() => this.#unpacking.delete(key));
    this.#unpacking.set(key, unpacking);
    return unpacking;
  }

  async #decompress(packed: Buffer, label: string, { compression, offset, unpackedBytes }: Pack): Promise<Buffer> {
    const corrupt = (flaw: string) => new CorruptionError(label, `the ${compression} data at byte ${offset} ${flaw}`);
    const bytes = await this.#threads
      .run(() => DECOMPRESSORS[compression](packed, unpackedBytes))
      .catch((error) => {
        throw error instanceof BlockgateError ? error : corrupt(`cannot be unpacked (${messageOf(error)})`);
      });
    if (bytes.length !== unpackedBytes) throw corrupt(`holds ${bytes.length} bytes, not ${unpackedBytes}`);
    return bytes;
  }
}
