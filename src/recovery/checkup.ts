/** What is missing from an image, its snapshots or its parents, and what cannot be known of them. */
import { dataObjectName } from '../../gateway/backends/rbd/object-names.js';
import type { FoundHeader } from '../../gateway/backends/rebuilt/find-header.js';
import { type Image, openImage } from '../../gateway/backends/rebuilt/image-chain.js';
import { objectMapOf } from '../../gateway/backends/rebuilt/map-check.js';
import type { FolderPlace, ImageAddress, Place } from '../../gateway/backends/rebuilt/stores/address.js';
import { unlessTimedOut } from '../../gateway/backends/rebuilt/stores/object-store.js';
import type { Stores } from '../../gateway/backends/rebuilt/stores/stores.js';
import { visitAll } from '../../gateway/backends/rebuilt/stores/visit-all.js';
import { type Inventory, inventoryOf, survey, takeInventory } from '../../gateway/backends/rebuilt/survey.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../native/errors.js';

const MAX_PROBLEMS_LISTED = 20;

export class Checkup {
  /** Bytes of it are lost. */
  isDamaged = false;
  /** Bytes of it may be wrong, or were not looked at. */
  isDoubtful = false;
  readonly #problems = new Set<string>();

  get problems(): string[] {
    const more = this.#problems.size - MAX_PROBLEMS_LISTED;
    return [...[...this.#problems].slice(0, MAX_PROBLEMS_LISTED), ...(more > 0 ? [`and ${more} more`] : [])];
  }

  has(problem: string): boolean {
    return this.#problems.has(problem);
  }

  note(problem: string, weight: 'damage' | 'doubt' | 'remark'): void {
    this.#problems.add(problem);
    this.isDamaged ||= weight === 'damage';
    this.isDoubtful ||= weight === 'doubt';
  }
}

export interface FileCensus {
  /** The objects of which the head or a clone exists, or may. */
  numbers: number[];
  cloneIds: number[];
}

export class Examiner {
  /** `numbersByPrefix` is the listing of `place`. */
  constructor(
    private readonly stores: Stores,
    private readonly place: Place,
    private readonly numbersByPrefix: ReadonlyMap<string, number[]>,
  ) {}

  /** Spares a question about each object of each snapshot, where the listing answers it. */
  readonly #inventory: Inventory = async (image) => {
    const { objects, basis } = image;
    const [{ place, hasGaps, snapshotId }, scanned] = [objects.store, this.place];
    const listed = this.numbersByPrefix.get(objects.prefix) ?? [];
    if (place.kind === 'folder') return hasGaps ? takeInventory(image) : inventoryOf(await objects.examine(listed));
    const isScanned =
      scanned.kind === 'cluster' && place.pool === scanned.pool && place.namespace === scanned.namespace;
    if (!isScanned) return takeInventory(image);
    // A head that is deleted stays listed for its clones.
    const mayHaveClones = snapshotId === undefined && !('found' in basis && basis.found.header.snapshots.length === 0);
    return mayHaveClones ? inventoryOf(await objects.examine(listed)) : { existing: new Set(listed), unreadable: [] };
  };

  /** Finds every copy of every object. If it `readsData`, it compares all replicas and shards. */
  async checkFiles(place: FolderPlace, prefix: string, readsData: boolean, checkup: Checkup): Promise<FileCensus> {
    const index = await this.stores.folder(place);
    const [numbers, cloneIds] = [new Set<number>(), new Set<number>()];
    await visitAll(this.numbersByPrefix.get(prefix) ?? [], async (number) => {
      const object = dataObjectName(prefix, number);
      for (const copy of new Set(index.filesOf(object, place.home).map(({ name }) => name.copy))) {
        // The survey says why one cannot be found.
        const found = await index.find(object, copy, place.home).catch(unlessTimedOut(() => 'unknown' as const));
        if (found === undefined) continue;
        numbers.add(number);
        if (typeof copy === 'number') cloneIds.add(copy);
        if (readsData && found !== 'unknown')
          await found.verify().catch(unlessTimedOut((error) => checkup.note(messageOf(error), 'damage')));
      }
      for (const remark of index.remarksOn(object, place.home)) checkup.note(remark, 'remark');
    });
    return { numbers: [...numbers], cloneIds: [...cloneIds].sort((a, b) => a - b) };
  }

  /** `context` begins each problem that the head does not have too. */
  async survey(image: Image, context: string, checkup: Checkup): Promise<void> {
    for (const { kind, reason } of await survey(this.stores, image, this.#inventory))
      checkup.note(
        checkup.has(reason) || kind === 'guessed' ? reason : context + reason,
        kind === 'guessed' ? 'doubt' : 'damage',
      );
  }

  async #checkHeadAndSnapshots(address: ImageAddress, { header }: FoundHeader, checkup: Checkup): Promise<void> {
    const head = await openImage(this.stores, address, {});
    await this.survey(head, '', checkup);
    if (header.hasObjectMap && head.objects.store.place.kind === 'cluster' && !(await objectMapOf(this.stores, head)))
      checkup.note(`the object map of ${header.prefix} is lost, so nothing shows whether objects are too`, 'doubt');
    // The data of one that is doomed is going on purpose.
    for (const { id, name } of header.snapshots.filter(({ isDoomed }) => !isDoomed))
      await this.survey(await openImage(this.stores, { ...address, snapshot: id }, {}), `snapshot ${name}: `, checkup);
  }

  /** `address` leads to `found`. */
  async checkImage(address: ImageAddress, found: FoundHeader, checkup: Checkup): Promise<void> {
    for (const flaw of found.header.snapshotFlaws) checkup.note(flaw, 'damage');
    await this.#checkHeadAndSnapshots(address, found, checkup).catch((error) => {
      const isStall = errnoOf(error) === Errno.ETIMEDOUT;
      // A parent or a data pool may be stalled while the pool that is scanned is not.
      if (!(error instanceof BlockgateError) || (isStall && this.place.kind === 'folder')) throw error;
      checkup.note(error.reason, isStall ? 'doubt' : 'damage');
    });
  }
}
