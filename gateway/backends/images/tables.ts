/** A container's tables, read a slice at a time, so that memory does not grow with the disk. */
import { LRUCache } from 'lru-cache';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { KIB, MIB } from '../../../native/memory.js';
import type { BlockDevice } from '../../device.js';
import { readBytes } from '../../io/device-io.js';

export const SLICE_BYTES = 4 * KIB;
const CACHE_BYTES = 32 * MIB;
/** Not every writer can be locked out, or leaves a trace. So a slice that is older than this is compared anew. */
const TRUST_MS = 1000;
const SLICES_PER_CONTAINER = 2 ** 53 / SLICE_BYTES;

interface Slice {
  bytes: Buffer;
  readAtMs: number;
}

/** One budget for a whole chain of up to 4096 containers. */
export class TableCache {
  readonly #slices = new LRUCache<number, Slice>({ max: CACHE_BYTES / SLICE_BYTES });
  #containerCount = 0;

  tablesOf(container: BlockDevice, label: string): Tables {
    return new Tables(container, label, this.#slices, this.#containerCount++ * SLICES_PER_CONTAINER);
  }
}

export class Tables {
  readonly #loads = new Map<number, Promise<void>>();

  constructor(
    private readonly container: BlockDevice,
    private readonly label: string,
    private readonly slices: LRUCache<number, Slice>,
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
