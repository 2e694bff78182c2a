/** Decompresses off the loop, several packs at a time, and keeps the latest for the reads that follow. */
import { availableParallelism } from 'node:os';
import { promisify } from 'node:util';
import { inflate, inflateRaw } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, messageOf } from '../../../native/errors.js';
import { MIB } from '../../../native/memory.js';
import { decompressZstd } from '../../../native/zstd.js';
import { CorruptionError } from '../../layout/on-disk.js';
import type { Compression, Pack } from './disk-map.js';

const CACHE_BYTES = 16 * MIB;
/** It bounds the memory of a flood of reads, and keeps enough ahead of the threads. */
const PACKS_AT_ONCE = 16;

/** With a byte to spare, the end of the stream is seen in the same trip to a thread. */
const zlibLimits = (maxBytes: number) => ({ chunkSize: maxBytes + 1, maxOutputLength: maxBytes });

const DECOMPRESSORS: Record<Compression, (packed: Buffer, maxBytes: number) => Promise<Buffer>> = {
  deflate: (packed, maxBytes) => promisify(inflateRaw)(packed, zlibLimits(maxBytes)),
  zlib: (packed, maxBytes) => promisify(inflate)(packed, zlibLimits(maxBytes)),
  zstd: decompressZstd,
};

/** One for a whole chain of containers. */
export class Unpacker {
  readonly #unpacked = new LRUCache<string, Buffer>({ maxSize: CACHE_BYTES, sizeCalculation: ({ length }) => length });
  readonly #unpacking = new Map<string, Promise<Buffer>>();
  readonly #packs = new BlockingCalls('compressed data', { isOuter: true, limit: PACKS_AT_ONCE });
  readonly #threads = new BlockingCalls('decompression', { limit: Math.min(availableParallelism(), PACKS_AT_ONCE) });

  unpack(pack: Pack): Buffer | Promise<Buffer> {
    const key = `${pack.position} ${pack.variant} ${pack.label}`;
    const known = this.#unpacked.get(key) ?? this.#unpacking.get(key);
    if (known !== undefined) return known;
    const unpacking = this.#packs
      .run(async () => {
        const bytes = await this.#decompress(await pack.read(), pack);
        this.#unpacked.set(key, bytes);
        return bytes;
      })
      .finally(() => this.#unpacking.delete(key));
    this.#unpacking.set(key, unpacking);
    return unpacking;
  }

  async #decompress(packed: Buffer, { label, position, compression, minBytes, maxBytes }: Pack): Promise<Buffer> {
    const corrupt = (flaw: string) => new CorruptionError(label, `the ${compression} data at byte ${position} ${flaw}`);
    const bytes = await this.#threads
      .run(() => DECOMPRESSORS[compression](packed, maxBytes))
      .catch((error) => {
        throw error instanceof BlockgateError ? error : corrupt(`cannot be unpacked (${messageOf(error)})`);
      });
    if (bytes.length < minBytes) throw corrupt(`holds ${bytes.length} bytes, not ${minBytes}`);
    return bytes;
  }
}
