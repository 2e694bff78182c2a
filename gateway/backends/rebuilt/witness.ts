/**
 * RADOS answers for an image that is being removed with holes, and for a deleted snapshot with holes or newer data.
 * So such an answer counts only if the image is found whole after it was given.
 */
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import type { OpenContext } from '../../devices/open-context.js';
import { log } from '../../log.js';
import { CephDecoder } from '../rbd/ceph-decoder.js';
import { parseFormat2Prefix, TRASH_OBJECT } from '../rbd/object-names.js';
import type { Census } from './data-objects.js';
import type { FoundHeader } from './find-header.js';
import type { ImageLayer } from './image-layer.js';
import type { RbdSnapshot } from './rbd-header.js';
import type { ObjectStore } from './stores/object-store.js';
import type { Stores } from './stores/stores.js';
import { visitAll } from './stores/visit-all.js';

const TRASH_STATE_REMOVING = 2;

type Layer = Omit<ImageLayer, 'parent'>;
/** Resolves to what has happened to the image, if anything. */
type Check = () => Promise<string | undefined>;

/** `rbd rm` says so in the trash, then removes the objects, and the header last. */
async function isBeingRemoved(home: ObjectStore, imageId: string): Promise<boolean> {
  const key = `id_${imageId}`;
  const entry = (await home.omap(TRASH_OBJECT, key)).get(key);
  if (entry === undefined) return false;
  const { version, body } = new CephDecoder(entry, `${key} in ${TRASH_OBJECT}`).struct();
  body.take(1); // who moved it there
  body.text(); // its name
  body.take(8 + 8); // when, and until when it is kept
  return version >= 2 && body.u8() === TRASH_STATE_REMOVING;
}

function snapshotCheck(found: FoundHeader, { id, isDoomed }: RbdSnapshot): Check {
  return async () => {
    const now = (await found.reread())?.header.snapshots.find((snapshot) => snapshot.id === id);
    return now === undefined || (now.isDoomed && !isDoomed) ? 'has been deleted' : undefined;
  };
}

/** Undefined where the trash has nothing new to tell. Damage to it must not stand in the way of a recovery. */
async function removalCheck(stores: Stores, { header, place }: FoundHeader): Promise<Check | undefined> {
  const imageId = parseFormat2Prefix(header.prefix)?.imageId;
  if (imageId === undefined) return undefined;
  const home = await stores.open(place);
  const hasBegun = await isBeingRemoved(home, imageId).catch((error) =>
    log.warn(`${messageOf(error)}. A removal of ${header.prefix} will be noticed only when it is complete`),
  );
  if (hasBegun === false) return async () => ((await isBeingRemoved(home, imageId)) ? 'is being removed' : undefined);
  if (!hasBegun) return undefined;
  const cause = `the removal of ${header.prefix} has begun, and what it has taken would read as holes`;
  if (!stores.isSalvaging)
    throw new BlockgateError(Errno.EIO, cause, 'Stop `rbd rm`, and save the rest with --salvage');
  log.warn(cause);
  return undefined;
}

async function headCheck(stores: Stores, found: FoundHeader): Promise<Check> {
  const checkRemoval = await removalCheck(stores, found);
  return async () => {
    // In this order, since the entry in the trash goes after the header.
    const removal = await checkRemoval?.();
    const now = await found.reread();
    if (now === undefined) return 'has been removed';
    return removal ?? (now.header.sizeBytes < found.header.sizeBytes ? 'has been shrunk' : undefined);
  };
}

/** Vouches for one image or snapshot, without its parents. */
export class Witness {
  readonly #questions: BlockingCalls;
  #verdict: BlockgateError | undefined;

  private constructor(
    private readonly layer: Layer,
    private readonly onLost: OpenContext['onLost'],
    private readonly check?: Check,
  ) {
    this.#questions = new BlockingCalls(`the header of ${layer.objects.prefix}`);
  }

  static async of(stores: Stores, layer: Layer, { onLost }: OpenContext): Promise<Witness> {
    const { basis, objects } = layer;
    const { place } = objects.store;
    if (place.kind === 'folder') {
      // From here on, each file vouches for itself.
      const index = await stores.folder(place);
      const names = index.objectNames(place.home).filter((name) => name.startsWith(`${objects.prefix}.`));
      const files = names.flatMap((name) => index.filesOf(name, place.home));
      await visitAll(files, (file) => file.pin());
      return new Witness(layer, onLost);
    }
    if ('census' in basis) return new Witness(layer, onLost);
    const { found, snapshot } = basis;
    return new Witness(layer, onLost, snapshot ? snapshotCheck(found, snapshot) : await headCheck(stores, found));
  }

  /** Whether bytes that were found can be another's, and not only bytes that were missing. */
  get doubtsData(): boolean {
    return this.layer.objects.store.snapshotId !== undefined;
  }

  /** Rejects if an image without a header has lost an object, for nothing that is at work on it discards. */
  checkAbsence(objectNumber: number): void {
    const { basis, objects } = this.layer;
    if ('census' in basis && basis.census.get(objectNumber) !== undefined)
      throw this.#condemn(`has lost ${objects.nameOf(objectNumber)}`);
  }

  /** Like `checkAbsence`, for each object from `first` to before `end` that `census` lacks. */
  checkCensus(census: Census, first: number, end: number): void {
    const { basis } = this.layer;
    for (const number of 'census' in basis ? basis.census.keys() : [])
      if (number >= first && number < end && !census.has(number)) this.checkAbsence(number);
  }

  /** Rejects unless the image is whole at some time after this call. */
  async confirm(): Promise<void> {
    if (this.#verdict !== undefined) throw this.#verdict;
    if (this.check === undefined) return;
    const fate = await this.#questions.share('fate', this.check).catch((error) => {
      if (errnoOf(error) === Errno.ENOTSUP) return 'is being migrated';
      // Salvage takes what it can get.
      if (this.layer.objects.store.toleratesTimeouts) return undefined;
      throw new BlockgateError(errnoOf(error) === Errno.ETIMEDOUT ? Errno.ETIMEDOUT : Errno.EIO, messageOf(error));
    });
    if (fate !== undefined) throw this.#condemn(fate);
  }

  #condemn(fate: string): BlockgateError {
    const { prefix, store } = this.layer.objects;
    if (this.#verdict === undefined) {
      const subject = store.snapshotId === undefined ? `the image ${prefix}` : `the snapshot of ${prefix}`;
      this.#verdict = new BlockgateError(Errno.EIO, `${subject} ${fate}`);
      if (this.onLost === undefined) log.error(this.#verdict.message);
      else this.onLost(this.#verdict);
    }
    return this.#verdict;
  }
}
