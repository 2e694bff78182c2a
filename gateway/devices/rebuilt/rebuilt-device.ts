import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import { libc } from '../../../native/libc.js';
import type { Completion, Range } from '../../device.js';
import { completeWith } from '../../device-io.js';
import { type ObjectExtent, objectExtents } from '../../layout/striping.js';
import { log } from '../../log.js';
import { clipRanges, mergeRanges, widenRange } from '../../ranges.js';
import { BaseDevice } from '../base.js';
import type { DamageMap } from './damage-map.js';
import type { Image } from './image-chain.js';
import { objectCountOf } from './image-layer.js';
import { visitAll } from './limiter.js';
import type { Stores } from './stores.js';

const SNAPSHOT_CHECK_INTERVAL_MS = 1000;

/** How much of a range, from its start, a missing object leaves to the parent. */
export function inheritedBytes({ parent }: Image, { offset, length }: Range): number {
  return Math.max(0, Math.min(length, (parent?.overlapBytes ?? 0) - offset));
}

async function dataRangesOf(image: Image, range: Range): Promise<Range[]> {
  const { objectBytes, stripeCount } = image.striping;
  const setBytes = objectBytes * stripeCount;
  const sets = widenRange(range, setBytes);
  const first = sets.offset / objectBytes;
  const census = await image.objects.census(first, first + sets.length / objectBytes, objectCountOf(image));
  const own = Array.from(census, ([number, facts]) => ({
    offset: Math.floor(number / stripeCount) * setBytes,
    length: stripeCount === 1 && facts !== undefined ? facts.sizeBytes : setBytes,
  }));
  const overlap = { offset: range.offset, length: inheritedBytes(image, range) };
  const parent = overlap.length > 0 ? image.parent?.image : undefined;
  const inherited =
    parent === undefined || parent instanceof BlockgateError ? [overlap] : await dataRangesOf(parent, overlap);
  return clipRanges(mergeRanges([...own, ...inherited]), range.offset, range.length);
}

/** An RBD image read object by object. Only an object that does not exist is a hole. */
export class RebuiltDevice extends BaseDevice {
  readonly sizeBytes: number;
  readonly #failedObjects = new Set<string>();
  #nextCheckMs = 0;
  #snapshotCheck: Promise<void> = Promise.resolve();

  /** With a `damageMap`, what cannot be read is recorded there and reads as zeroes. */
  constructor(
    readonly image: Image,
    private readonly stores: Stores,
    private readonly damageMap?: DamageMap,
  ) {
    super();
    this.sizeBytes = image.sizeBytes;
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    completeWith(this.#vouchFor(this.#readImage(this.image, { offset, length }, address)), done);
  }

  /** Passes an answer on only if the snapshot that it came from was still there a moment ago. */
  async #vouchFor<Answer>(answering: Promise<Answer>): Promise<Answer> {
    const answer = await answering;
    await (performance.now() < this.#nextCheckMs ? this.#snapshotCheck : this.refresh());
    return answer;
  }

  override refresh(): Promise<void> {
    this.#nextCheckMs = Infinity;
    this.#snapshotCheck = this.#snapshotCheck.then(async () => {
      const startedAtMs = performance.now();
      if (await this.image.isDeleted?.()) {
        const error = new BlockgateError(Errno.EIO, `the snapshot of ${this.image.objects.prefix} has been deleted`);
        log.error(error.message);
        throw error;
      }
      // A header that is slow to answer must not hold up every read.
      const nowMs = performance.now();
      this.#nextCheckMs = nowMs + Math.max(SNAPSHOT_CHECK_INTERVAL_MS, (nowMs - startedAtMs) * 10);
    });
    return this.#snapshotCheck;
  }

  #readImage(image: Image, range: Range, address: Address): Promise<void> {
    return visitAll(objectExtents(image.striping, range), (extent) =>
      this.#readExtent(image, extent, address + (extent.offset - range.offset)),
    );
  }

  async #readExtent(image: Image, extent: ObjectExtent, address: Address): Promise<void> {
    const object = image.objects.nameOf(extent.objectNumber);
    const ownBytes = await image.objects.store
      .read(object, extent.objectOffset, extent.length, address)
      .catch((error) => this.#lose(object, extent, error));
    const filledBytes = ownBytes ?? (await this.#readInherited(image, object, extent, address));
    libc.memset(address + filledBytes, 0, extent.length - filledBytes);
  }

  /** Resolves to the bytes that the parent filled. */
  async #readInherited(image: Image, object: string, extent: Range, address: Address): Promise<number> {
    const inherited = { offset: extent.offset, length: inheritedBytes(image, extent) };
    const parent = image.parent?.image;
    if (parent === undefined || inherited.length === 0) return 0;
    if (parent instanceof BlockgateError) return this.#lose(object, inherited, parent);
    await this.#readImage(parent, inherited, address);
    return inherited.length;
  }

  /** Resolves to the bytes that were filled, which are none. */
  async #lose(object: string, { offset, length }: Range, error: unknown): Promise<0> {
    if (this.damageMap === undefined) {
      if (!this.#failedObjects.has(object)) log.error(`${messageOf(error)}. To go on without it, use --salvage`);
      this.#failedObjects.add(object);
      throw new BlockgateError(Errno.EIO, messageOf(error));
    }
    await this.damageMap.record({ offset, length, object, error: messageOf(error) }).catch((failure) => {
      log.error(messageOf(failure));
      throw new BlockgateError(Errno.EIO, messageOf(failure));
    });
    return 0;
  }

  override dataRanges(offset: number, length: number): Promise<Range[]> {
    return this.#vouchFor(dataRangesOf(this.image, { offset, length }));
  }

  override close(): Promise<void> {
    return this.stores.close();
  }
}
