/** Every image that a pool or folder holds traces of. */

import {
  dataObjectName,
  FORMAT_1_HEADER_SUFFIX,
  HEADER_PREFIX,
  ID_PREFIX,
  isPrefix,
  NAMESPACES_OBJECT,
  parseDataObjectName,
  parseFormat2Prefix,
} from '../../gateway/backends/rbd/object-names.js';
import { DataObjects } from '../../gateway/backends/rebuilt/data-objects.js';
import {
  type FoundHeader,
  findHeaderByPrefix,
  readFormat1Header,
  readImageId,
} from '../../gateway/backends/rebuilt/find-header.js';
import { guessObjectBytes, guessSizeBytes } from '../../gateway/backends/rebuilt/guess-geometry.js';
import { placesOfPrefix } from '../../gateway/backends/rebuilt/meaning.js';
import { unstriped } from '../../gateway/backends/rebuilt/rbd-header.js';
import { formatAddress, formatPlace, type Place } from '../../gateway/backends/rebuilt/stores/address.js';
import { type FolderIndex, keyOfHome } from '../../gateway/backends/rebuilt/stores/folder-index.js';
import { type ObjectStore, unlessTimedOut } from '../../gateway/backends/rebuilt/stores/object-store.js';
import { Stores } from '../../gateway/backends/rebuilt/stores/stores.js';
import { visitAll } from '../../gateway/backends/rebuilt/stores/visit-all.js';
import { log } from '../../gateway/log.js';
import { messageOf } from '../../native/errors.js';
import { Checkup, Examiner } from './checkup.js';
import { type ImageRegister, readImageRegister } from './image-register.js';

const MAX_GROUPS_NAMED = 8;

export interface ScannedImage {
  source: string;
  /**
   * An orphan has objects and no header that can be used. A damaged image has lost bytes, and an unverified one may
   * have. Snapshots and parents count.
   */
  state: 'intact' | 'unverified' | 'damaged' | 'trashed' | 'orphaned';
  name: string | undefined;
  /** A guess for an orphan. */
  sizeBytes: number;
  /** The data objects in this pool or folder, of the head or of any snapshot. */
  objectCount: number;
  /** An orphan's have no names, and show only in a folder. */
  snapshots: { id: number; name?: string }[];
  /** The id of the image that it is a clone of, and of that one's snapshot. */
  parent?: { imageId: string; snapshotId: number } | undefined;
  problems: string[];
}

/** The names of a store's objects, sorted by what they tell. */
interface Traces {
  objectNumbersByPrefix: Map<string, number[]>;
  headerIds: string[];
  format1Headers: string[];
  namesWithId: string[];
}

async function gatherTraces(store: ObjectStore): Promise<Traces> {
  const traces: Traces = { objectNumbersByPrefix: new Map(), headerIds: [], format1Headers: [], namesWithId: [] };
  for await (const names of store.names()) {
    for (const name of names) {
      const data = parseDataObjectName(name);
      if (data !== undefined) {
        const numbers = traces.objectNumbersByPrefix.get(data.prefix) ?? [];
        traces.objectNumbersByPrefix.set(data.prefix, numbers);
        numbers.push(data.objectNumber);
      } else if (name.startsWith(HEADER_PREFIX)) traces.headerIds.push(name.slice(HEADER_PREFIX.length));
      else if (name.startsWith(ID_PREFIX)) traces.namesWithId.push(name.slice(ID_PREFIX.length));
      else if (name.endsWith(FORMAT_1_HEADER_SUFFIX)) traces.format1Headers.push(name);
    }
  }
  return traces;
}

function stateOf({ isDamaged, isDoubtful }: Checkup, isTrashed: boolean | undefined): ScannedImage['state'] {
  if (isTrashed) return 'trashed';
  return isDamaged ? 'damaged' : isDoubtful ? 'unverified' : 'intact';
}

const keyOf = (place: Place) => formatPlace(place) + (place.kind === 'folder' ? keyOfHome(place.home) : '');

class Scan {
  readonly #registers = new Map<string, Promise<ImageRegister>>();
  /** From the `rbd_id` objects, which outlive a lost directory. */
  readonly #namesById = new Map<string, string>();
  readonly #format1ByPrefix = new Map<string, FoundHeader & { name: string }>();
  readonly #examiner: Examiner;

  /** `index` is that of a folder. */
  constructor(
    private readonly stores: Stores,
    private readonly place: Place,
    private readonly index: FolderIndex | undefined,
    private readonly traces: Traces,
    private readonly isQuick: boolean,
  ) {
    this.#examiner = new Examiner(stores, place, traces.objectNumbersByPrefix);
  }

  async run(): Promise<ScannedImage[]> {
    await this.#readNames();
    const withData = [...this.traces.objectNumbersByPrefix.keys()];
    const idsWithData = new Set(withData.map((prefix) => parseFormat2Prefix(prefix)?.imageId));
    const withoutData = this.traces.headerIds.filter((id) => !idsWithData.has(id)).map((id) => `rbd_data.${id}`);
    const images: (ScannedImage | undefined)[] = [];
    await visitAll(
      new Set([...withData, ...withoutData.filter(isPrefix), ...this.#format1ByPrefix.keys()]),
      async (prefix) => {
        const places = this.#placesOfPrefix(prefix);
        for (const place of places) images.push(await this.#describe(place, prefix, places.length > 1));
      },
    );
    const knownIds = new Set([...idsWithData, ...this.traces.headerIds]);
    for (const [id, name] of this.#namesById) {
      if (!knownIds.has(id))
        log.warn(`${name} (id ${id}) has neither a header nor objects here. Scan its data pool, if any`);
    }
    return images.filter((image) => image !== undefined).sort((a, b) => (a.source < b.source ? -1 : 1));
  }

  #placesOfPrefix(prefix: string): Place[] {
    const { index, place } = this;
    if (index === undefined || place.kind !== 'folder') return [place];
    const numbers = this.traces.objectNumbersByPrefix.get(prefix) ?? [];
    return placesOfPrefix(
      index,
      place,
      prefix,
      numbers.map((number) => dataObjectName(prefix, number)),
    );
  }

  #storesWith(object: string): Promise<ObjectStore[]> {
    const places = this.index?.homesOf([object]).map((home) => ({ ...this.place, home })) ?? [this.place];
    return Promise.all(places.map((place) => this.stores.open(place)));
  }

  async #readNames(): Promise<void> {
    const warn = unlessTimedOut((error) => log.warn(messageOf(error)));
    await visitAll(this.traces.namesWithId, async (name) => {
      for (const store of await this.#storesWith(ID_PREFIX + name)) {
        const id = await readImageId(store, name).catch(warn);
        if (id) this.#namesById.set(id, name);
      }
    });
    await visitAll(this.traces.format1Headers, async (object) => {
      const name = object.slice(0, -FORMAT_1_HEADER_SUFFIX.length);
      for (const store of await this.#storesWith(object)) {
        const found = await readFormat1Header(store, object).catch(warn);
        if (found) this.#format1ByPrefix.set(found.header.prefix, { ...found, name });
      }
    });
  }

  #registerOf(place: Place): Promise<ImageRegister> {
    const register = this.#registers.get(keyOf(place)) ?? this.stores.open(place).then(readImageRegister);
    this.#registers.set(keyOf(place), register);
    return register;
  }

  /** Undefined for what only an outdated copy still has. */
  async #describe(place: Place, prefix: string, showsHome: boolean): Promise<ScannedImage | undefined> {
    const checkup = new Checkup();
    const { numbers, cloneIds } =
      place.kind === 'folder'
        ? await this.#examiner.checkFiles(place, prefix, !this.isQuick, checkup)
        : { numbers: this.traces.objectNumbersByPrefix.get(prefix) ?? [], cloneIds: [] };
    const imageId = parseFormat2Prefix(prefix)?.imageId;
    const format1 = this.#format1ByPrefix.get(prefix);
    const noteProblem = unlessTimedOut((error) => void checkup.note(messageOf(error), 'damage'));
    const found =
      imageId === undefined ? format1 : await findHeaderByPrefix(this.stores, place, prefix).catch(noteProblem);
    const entry = imageId === undefined ? undefined : (await this.#registerOf(found?.place ?? place)).get(imageId);
    const address = {
      place: place.kind === 'folder' ? place : (found?.place ?? place),
      image: found?.header.prefix ?? prefix,
    };
    const common = {
      source: formatAddress({ ...address, showsHome }),
      name: format1?.name ?? entry?.name ?? this.#namesById.get(imageId ?? ''),
      objectCount: numbers.length,
    };
    if (found === undefined) {
      if (place.kind === 'folder' && numbers.length === 0 && !checkup.isDamaged) return undefined;
      const sizeBytes = await this.#checkOrphan(place, prefix, numbers, checkup);
      return {
        ...common,
        state: 'orphaned',
        sizeBytes,
        snapshots: cloneIds.map((id) => ({ id })),
        problems: checkup.problems,
      };
    }
    if (this.isQuick) checkup.note('--quick has left its objects unchecked', 'doubt');
    else
      await this.#examiner.checkImage(
        format1 ? { place: found.place, image: format1.name, isName: true } : address,
        found,
        checkup,
      );
    const { sizeBytes, snapshots, parent } = found.header;
    return {
      ...common,
      state: stateOf(checkup, entry?.isTrashed),
      sizeBytes,
      snapshots: snapshots.map(({ id, name }) => ({ id, name })),
      parent: parent && { imageId: parent.link.imageId, snapshotId: parent.link.snapshotId },
      problems: checkup.problems,
    };
  }

  /** Resolves to a guess at its size. */
  async #checkOrphan(place: Place, prefix: string, numbers: number[], checkup: Checkup): Promise<number> {
    const store = await this.stores.open(place);
    const objects = new DataObjects(store, prefix);
    const census = await objects.examine(numbers);
    const striping = unstriped(guessObjectBytes(census).bytes);
    const { bytes: sizeBytes } = await guessSizeBytes(objects, store, census, striping);
    const orphan = { objects, striping, sizeBytes, isSizeGuessed: true, doubt: undefined, basis: { census } };
    if (!this.isQuick) await this.#examiner.survey(orphan, '', checkup);
    return sizeBytes;
  }
}

async function mentionNamespaces(store: ObjectStore): Promise<void> {
  const keys = [...((await store.omap(NAMESPACES_OBJECT).catch(unlessTimedOut(() => undefined)))?.keys() ?? [])];
  const names = keys.map((key) => key.replace(/^name_/, ''));
  if (names.length > 0) log.warn(`the pool has namespaces, which are scanned one by one: ${names.join(', ')}`);
}

/** Whole images may have been in them. */
function mentionAbsentGroups(index: FolderIndex): void {
  for (const { label, names } of index.absentGroups()) {
    const listed = names.slice(0, MAX_GROUPS_NAMED).join(', ') + (names.length > MAX_GROUPS_NAMED ? ', ...' : '');
    log.warn(
      `${names.length} placement group(s) of ${label} are absent (${listed}), so images may be missing from this list`,
    );
  }
}

/** If it `isQuick`, it only finds the images, and calls none intact. */
export function scan(place: Place, isQuick = false): Promise<ScannedImage[]> {
  return Stores.during(async (stores) => {
    const store = await stores.open(place);
    const index = place.kind === 'folder' ? await stores.folder(place) : undefined;
    if (index === undefined) await mentionNamespaces(store);
    else mentionAbsentGroups(index);
    return new Scan(stores, store.place, index, await gatherTraces(store), isQuick).run();
  });
}
