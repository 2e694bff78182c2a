/** Decompresses off the loop, several packs at a time, and keeps those that were read in part for the reads that follow. */
import { availableParallelism } from 'node:os';
import { promisify } from 'node:util';
import { inflate, inflateRaw } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { withBlock } from '../../../native/arena.js';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, messageOf } from '../../../native/errors.js';
import { type Address, viewOf } from '../../../native/ffi.js';
import { tryLibdeflate } from '../../../native/libdeflate.js';
import { MIB } from '../../../native/memory.js';
import { decompressZstd } from '../../../native/zstd.js';
import { completed } from '../../io/device-io.js';
import { CorruptionError } from '../../layout/on-disk.js';
import type { Pack } from './disk-map.js';

const CACHE_BYTES = 16 * MIB;
/** It bounds the memory of a flood of reads, and keeps enough ahead of the threads. */
const PACKS_AT_ONCE = 16;
/** More than there are cores, or each would idle until the loop has handed it the next pack. */
const THREADS = Math.min(2 * availableParallelism(), PACKS_AT_ONCE);

/** Resolves to the number of bytes made. */
async function decompress({ compression, maxBytes }: Pack, input: Address, inputBytes: number, output: Address) {
  if (compression === 'zstd') return decompressZstd(input, inputBytes, output, maxBytes);
  const madeBytes = await tryLibdeflate(compression, input, inputBytes, output, maxBytes);
  if (madeBytes !== undefined) return madeBytes;
  // Node's zlib also says what is wrong. With a byte to spare, it sees the end of the stream in one trip to a thread.
  const limits = { chunkSize: maxBytes + 1, maxOutputLength: maxBytes };
  const bytes = await promisify(compression === 'zlib' ? inflate : inflateRaw)(viewOf(input, inputBytes), limits);
  return bytes.copy(viewOf(output, maxBytes));
}

/** One for a whole chain of containers. */
export class Unpacker {
  readonly #unpacked = new LRUCache<string, Buffer>({ maxSize: CACHE_BYTES, sizeCalculation: ({ length }) => length });
  readonly #unpacking = new Map<string, Promise<Buffer>>();
  readonly #packs = new BlockingCalls('compressed data', { isOuter: true, limit: PACKS_AT_ONCE });
  readonly #threads = new BlockingCalls('decompression', { limit: THREADS });

  /** For a read of all its `maxBytes`. That leaves nothing to collect, which would cost more than the unpacking. */
  async unpackWhole(pack: Pack, address: Address): Promise<undefined> {
    await this.#packs.run(() => this.#unpackTo({ ...pack, minBytes: pack.maxBytes }, address));
  }

  unpack(pack: Pack): Buffer | Promise<Buffer> {
    const key = `${pack.position} ${pack.variant} ${pack.label}`;
    const known = this.#unpacked.get(key) ?? this.#unpacking.get(key);
    if (known !== undefined) return known;
    const unpackAndKeep = () =>
      withBlock(pack.maxBytes, async (block) => {
        const bytes = Buffer.from(block.bytes.subarray(0, await this.#unpackTo(pack, block.address)));
        this.#unpacked.set(key, bytes);
        return bytes;
      });
    const unpacking = this.#packs.run(unpackAndKeep).finally(() => this.#unpacking.delete(key));
    this.#unpacking.set(key, unpacking);
    return unpacking;
  }

  async #unpackTo(pack: Pack, output: Address): Promise<number> {
    const { label, position, compression, minBytes, device } = pack;
    const corrupt = (flaw: string) => new CorruptionError(label, `the ${compression} data at byte ${position} ${flaw}`);
    const { offset, length } = await pack.locate();
    if (length <= 0) throw corrupt('is empty');
    const madeBytes = await withBlock(length, async ({ address }) => {
      await completed(`read ${length} bytes at ${offset}`, (done) => device.read(offset, length, address, done));
      return this.#threads
        .run(() => decompress(pack, address, length, output))
        .catch((error) => {
          throw error instanceof BlockgateError ? error : corrupt(`cannot be unpacked (${messageOf(error)})`);
        });
    });
    if (madeBytes < minBytes) throw corrupt(`holds ${madeBytes} bytes, not ${minBytes}`);
    return madeBytes;
  }
}
