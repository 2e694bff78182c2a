/** A container's tables, read a slice at a time, so that memory does not grow with the disk. */
import { LRUCache } from 'lru-cache';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { KIB, MIB } from '../../../native/memory.js';
import type { BlockDevice } from '../../device.js';
import { readBytes } from '../../io/device-io.js';

export const SLICE_BYTES = 4 * KIB;
/** With the usual clusters, that maps 64 GiB. */
const CACHE_BYTES = 8 * MIB;
/** A read through a long chain needs a header and two tables of each container. */
const EXTRA_SLICES_PER_CONTAINER = 3;
const MAX_CONTAINERS = 4096;
/** Not every writer can be locked out, or leaves a trace. So a slice that is older than this is compared anew. */
const TRUST_MS = 1000;
const SLICES_PER_CONTAINER = 2 ** 53 / SLICE_BYTES;

const capacityFor = (containerCount: number) => CACHE_BYTES / SLICE_BYTES + containerCount * EXTRA_SLICES_PER_CONTAINER;

interface Slice {
  bytes: Buffer;
  readAtMs: number;
}

/** One budget for a whole chain. */
export class TableCache {
  readonly #slices = new LRUCache<number, Slice>({ max: capacityFor(MAX_CONTAINERS) });
  #containerCount = 0;

  tablesOf(container: BlockDevice, label: string): Tables {
    return new Tables(container, label, this, this.#containerCount++ * SLICES_PER_CONTAINER);
  }

  get(key: number): Slice | undefined {
    return this.#slices.get(key);
  }

  set(key: number, slice: Slice): void {
    this.#slices.set(key, slice);
    if (this.#slices.size > capacityFor(this.#containerCount)) this.#slices.pop();
  }
}

export class Tables {
  readonly #loads = new Map<number, Promise<void>>();

  constructor(
    private readonly container: BlockDevice,
    private readonly label: string,
    private readonly slices: TableCache,
    private readonly firstKey: number,
  ) {}

  /** The slice around `position`, or a promise after which to ask again. It is short where the container ends. */
  sliceAt(position: number, askedAtMs: number): Buffer | Promise<void> {
    const number = Math.floor(position / SLICE_BYTES);
    const known = this.slices.get(this.firstKey + number);
    if (known !== undefined && known.readAtMs > askedAtMs - TRUST_MS) return known.bytes;
    const load = this.#loads.get(number) ?? this.#load(number, known).finally(() => this.#loads.delete(number));
    this.#loads.set(number, load);
    return load;
  }

  async #load(number: number, known: Slice | undefined): Promise<void> {
    const readAtMs = performance.now();
    const start = number * SLICE_BYTES;
    const bytes = await readBytes(this.container, start, Math.min(SLICE_BYTES, this.container.sizeBytes - start));
    if (known !== undefined && !known.bytes.equals(bytes))
      throw new BlockgateError(Errno.ESTALE, `${this.label} was changed while in use`, 'Stop what writes to it');
    this.slices.set(this.firstKey + number, { bytes, readAtMs });
  }
}
