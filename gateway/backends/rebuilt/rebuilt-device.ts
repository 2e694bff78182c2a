import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import { libc } from '../../../native/libc.js';
import type { Completion, Range } from '../../device.js';
import { BaseDevice } from '../../devices/base.js';
import type { OpenContext } from '../../devices/open-context.js';
import { completeWith } from '../../io/device-io.js';
import { type ObjectExtent, objectExtents } from '../../layout/striping.js';
import { log } from '../../log.js';
import { clipRanges, mergeRanges, widenRange } from '../../ranges.js';
import type { DamageMap } from './damage-map.js';
import type { Image } from './image-chain.js';
import { objectCountOf } from './image-layer.js';
import { MapCheck } from './map-check.js';
import type { Stores } from './stores/stores.js';
import { visitAll } from './stores/visit-all.js';
import { type Account, accountFor } from './survey.js';
import { Witness } from './witness.js';

/** How much of a range, from its start, a missing object leaves to the parent. */
export function inheritedBytes({ parent }: Image, { offset, length }: Range): number {
  return Math.max(0, Math.min(length, (parent?.overlapBytes ?? 0) - offset));
}

/** What a copy has kept of a run that was interrupted. It `isFirm` if reading it had met no guesses. */
export interface EarlierRun {
  syncedBytes: number;
  isFirm: boolean;
}

const MAX_FAILURES_LOGGED = 100;

/** An RBD image read object by object. Only an object that does not exist, in an image that does, is a hole. */
export class RebuiltDevice extends BaseDevice {
  readonly sizeBytes: number;
  readonly #failures = new Set<string>();
  readonly #mapChecks = new Map<Image, MapCheck>();
  readonly #running = new Set<Promise<unknown>>();
  #isClosed = false;

  /** With a `damageMap`, what cannot be read is recorded there and reads as zeroes. */
  static async open(image: Image, stores: Stores, context: OpenContext, damageMap?: DamageMap): Promise<RebuiltDevice> {
    const witnesses = new Map<Image, Witness>();
    for (let layer: Image | BlockgateError | undefined = image; layer && !(layer instanceof BlockgateError); ) {
      witnesses.set(layer, await Witness.of(stores, layer, context));
      layer = layer.parent?.image;
    }
    return new RebuiltDevice(image, witnesses, stores, damageMap);
  }

  private constructor(
    readonly image: Image,
    private readonly witnesses: ReadonlyMap<Image, Witness>,
    private readonly stores: Stores,
    private readonly damageMap?: DamageMap,
  ) {
    super();
    this.sizeBytes = image.sizeBytes;
  }

  #witnessOf(image: Image): Witness {
    return this.witnesses.get(image) as Witness;
  }

  #mapCheckOf(image: Image): MapCheck {
    const check = this.#mapChecks.get(image) ?? new MapCheck(this.stores, image);
    this.#mapChecks.set(image, check);
    return check;
  }

  get hasMetGuesses(): boolean {
    return [...this.witnesses.keys()].some(({ objects }) => objects.store.hasMetGuesses);
  }

  /** For a copy that has read all that the `earlier` run had not. */
  account({ syncedBytes, isFirm }: EarlierRun = { syncedBytes: 0, isFirm: true }): Promise<Account> {
    return this.#whileOpen(async () => {
      const doubted = isFirm || syncedBytes === 0 ? [] : [{ offset: 0, length: syncedBytes }];
      if (doubted.length > 0)
        log.warn('the part that was copied before may have guesses in it, so all of that counts as guessed');
      return accountFor(this.stores, this.image, (await this.damageMap?.ranges(syncedBytes)) ?? [], doubted);
    });
  }

  /** An image that is lost is closed while it still has users. */
  #whileOpen<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.#isClosed)
      return Promise.reject(new BlockgateError(Errno.EIO, 'the image is no longer open', 'Connect again'));
    const running = work().finally(() => this.#running.delete(running));
    this.#running.add(running);
    return running;
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    const read = async () => {
      const doubted = new Set<Witness>();
      await this.#readImage(this.image, { offset, length }, address, doubted);
      await Promise.all([...doubted].map((witness) => witness.confirm()));
    };
    completeWith(this.#whileOpen(read), done);
  }

  override refresh(): Promise<void> {
    return this.#whileOpen(() => this.#witnessOf(this.image).confirm());
  }

  /** Adds to `doubted` the witnesses that must still vouch for what was read. */
  #readImage(image: Image, range: Range, address: Address, doubted: Set<Witness>): Promise<void> {
    return visitAll(objectExtents(image.striping, range), (extent) =>
      this.#readExtent(image, extent, address + (extent.offset - range.offset), doubted),
    );
  }

  async #readExtent(image: Image, extent: ObjectExtent, address: Address, doubted: Set<Witness>): Promise<void> {
    const object = image.objects.nameOf(extent.objectNumber);
    const witness = this.#witnessOf(image);
    const ownBytes = await image.objects.store
      .read(object, extent.objectOffset, extent.length, address)
      .catch((error) => this.#lose(object, extent, error));
    if (ownBytes === undefined) {
      witness.checkAbsence(extent.objectNumber);
      const lacking = await this.#lackingIn(image, new Set(), extent.objectNumber, extent.objectNumber + 1);
      if (lacking.length > 0)
        await this.#record(object, extent, `the object map lists ${object}, which does not exist`);
    }
    if (ownBytes !== extent.length || witness.doubtsData) doubted.add(witness);
    const filledBytes = ownBytes ?? (await this.#readInherited(image, object, extent, address, doubted));
    libc.memset(address + filledBytes, 0, extent.length - filledBytes);
  }

  /** Resolves to the bytes that the parent filled. */
  async #readInherited(image: Image, object: string, extent: Range, address: Address, doubted: Set<Witness>) {
    const inherited = { offset: extent.offset, length: inheritedBytes(image, extent) };
    const parent = image.parent?.image;
    if (parent === undefined || inherited.length === 0) return 0;
    if (parent instanceof BlockgateError) return this.#lose(object, inherited, parent);
    await this.#readImage(parent, inherited, address, doubted);
    return inherited.length;
  }

  /** An image that is being removed loses its objects too, and that is the thing to say. */
  #lackingIn(
    image: Image,
    existing: { has(objectNumber: number): boolean },
    first: number,
    end: number,
  ): Promise<number[]> {
    return this.#mapCheckOf(image).lackingFrom(existing, first, end, () => this.#witnessOf(image).confirm());
  }

  async #record(object: string, { offset, length }: Range, error: string): Promise<void> {
    await this.damageMap?.record({ offset, length, object, error }).catch((failure) => {
      log.error(messageOf(failure));
      throw new BlockgateError(Errno.EIO, messageOf(failure));
    });
  }

  /** A lost OSD takes thousands of objects with it. */
  #isWorthLogging(message: string): boolean {
    if (this.#failures.size > MAX_FAILURES_LOGGED || this.#failures.has(message)) return false;
    if (this.#failures.add(message).size <= MAX_FAILURES_LOGGED) return true;
    log.warn(`more than ${MAX_FAILURES_LOGGED} objects cannot be read, and the others are not logged`);
    return false;
  }

  /** Resolves to the bytes that were filled, which are none. */
  async #lose(object: string, range: Range, error: unknown): Promise<0> {
    const message = messageOf(error);
    if (this.damageMap === undefined) {
      if (this.#isWorthLogging(message)) log.error(`${message}. To go on without it, use --salvage`);
      throw new BlockgateError(Errno.EIO, message);
    }
    await this.#record(object, range, message);
    if (this.#isWorthLogging(message)) log.warn(`${message}. Zeroes take its place: see ${this.damageMap.path}`);
    return 0;
  }

  override dataRanges(offset: number, length: number): Promise<Range[]> {
    return this.#whileOpen(() => this.#dataRangesOf(this.image, { offset, length }));
  }

  async #dataRangesOf(image: Image, range: Range): Promise<Range[]> {
    const { objectBytes, stripeCount } = image.striping;
    const setBytes = objectBytes * stripeCount;
    const sets = widenRange(range, setBytes);
    const [first, end] = [sets.offset / objectBytes, (sets.offset + sets.length) / objectBytes];
    const census = await image.objects.census(first, end, objectCountOf(image)).catch((error) => {
      throw new BlockgateError(errnoOf(error), messageOf(error), 'To go on without what is missing, use --salvage');
    });
    const witness = this.#witnessOf(image);
    witness.checkCensus(census, first, end);
    await witness.confirm();
    // As data they are read, and so recorded.
    for (const number of await this.#lackingIn(image, census, first, end)) census.set(number, undefined);
    const own = Array.from(census, ([number, facts]) => ({
      offset: Math.floor(number / stripeCount) * setBytes,
      length: stripeCount === 1 && facts !== undefined ? facts.sizeBytes : setBytes,
    }));
    const overlap = { offset: range.offset, length: inheritedBytes(image, range) };
    const parent = overlap.length > 0 ? image.parent?.image : undefined;
    const inherited =
      parent === undefined || parent instanceof BlockgateError ? [overlap] : await this.#dataRangesOf(parent, overlap);
    return clipRanges(mergeRanges([...own, ...inherited]), range.offset, range.length);
  }

  override async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.allSettled(this.#running);
    await this.stores.close();
  }
}
