/** Every image that a pool or folder holds traces of. */

import {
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
import { unstriped } from '../../gateway/backends/rebuilt/rbd-header.js';
import { formatAddress, formatPlace, type Place } from '../../gateway/backends/rebuilt/stores/address.js';
import { type ObjectStore, unlessTimedOut } from '../../gateway/backends/rebuilt/stores/object-store.js';
import { Stores } from '../../gateway/backends/rebuilt/stores/stores.js';
import { visitAll } from '../../gateway/backends/rebuilt/stores/visit-all.js';
import { log } from '../../gateway/log.js';
import { messageOf } from '../../native/errors.js';
import { type ImageRegister, readImageRegister } from './image-register.js';

export interface ScannedImage {
  source: string;
  /** An orphan has objects and no header that can be used. */
  state: 'intact' | 'trashed' | 'orphaned';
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

class Scan {
  readonly #registers = new Map<string, Promise<ImageRegister>>();
  /** From the `rbd_id` objects, which outlive a lost directory. */
  readonly #namesById = new Map<string, string>();
  readonly #format1ByPrefix = new Map<string, FoundHeader & { name: string }>();

  constructor(
    private readonly stores: Stores,
    private readonly store: ObjectStore,
    private readonly traces: Traces,
  ) {}

  async run(): Promise<ScannedImage[]> {
    await this.#readNames();
    const withData = [...this.traces.objectNumbersByPrefix.keys()];
    const idsWithData = new Set(withData.map((prefix) => parseFormat2Prefix(prefix)?.imageId));
    const withoutData = this.traces.headerIds.filter((id) => !idsWithData.has(id)).map((id) => `rbd_data.${id}`);
    const images: ScannedImage[] = [];
    await visitAll(
      new Set([...withData, ...withoutData.filter(isPrefix), ...this.#format1ByPrefix.keys()]),
      async (prefix) => images.push(await this.#describe(prefix)),
    );
    const knownIds = new Set([...idsWithData, ...this.traces.headerIds]);
    for (const [id, name] of this.#namesById) {
      if (!knownIds.has(id))
        log.warn(`${name} (id ${id}) has neither a header nor objects here. Scan its data pool, if any`);
    }
    return images.sort((a, b) => (a.source < b.source ? -1 : 1));
  }

  async #readNames(): Promise<void> {
    const warn = unlessTimedOut((error) => log.warn(messageOf(error)));
    await visitAll(this.traces.namesWithId, async (name) => {
      const id = await readImageId(this.store, name).catch(warn);
      if (id) this.#namesById.set(id, name);
    });
    await visitAll(this.traces.format1Headers, async (object) => {
      const found = await readFormat1Header(this.store, object).catch(warn);
      const name = object.slice(0, -FORMAT_1_HEADER_SUFFIX.length);
      if (found) this.#format1ByPrefix.set(found.header.prefix, { ...found, name });
    });
  }

  #registerOf(place: Place): Promise<ImageRegister> {
    const register = this.#registers.get(formatPlace(place)) ?? this.stores.open(place).then(readImageRegister);
    this.#registers.set(formatPlace(place), register);
    return register;
  }

  async #describe(prefix: string): Promise<ScannedImage> {
    const { place } = this.store;
    const objects = new DataObjects(this.store, prefix);
    const numbers = this.traces.objectNumbersByPrefix.get(prefix) ?? [];
    const { cloneIds, problems } = await this.#checkFiles(objects, numbers);
    const imageId = parseFormat2Prefix(prefix)?.imageId;
    const format1 = this.#format1ByPrefix.get(prefix);
    const noteProblem = unlessTimedOut((error) => void problems.push(messageOf(error)));
    const found =
      imageId === undefined ? format1 : await findHeaderByPrefix(this.stores, place, prefix).catch(noteProblem);
    const entry = imageId === undefined ? undefined : (await this.#registerOf(found?.place ?? place)).get(imageId);
    const common = {
      source: formatAddress({ place: found?.place ?? place, image: found?.header.prefix ?? prefix }),
      name: format1?.name ?? entry?.name ?? this.#namesById.get(imageId ?? ''),
      objectCount: numbers.length,
    };
    if (found === undefined) {
      const census = await objects.examine(numbers);
      const size = await guessSizeBytes(objects, this.store, census, unstriped(guessObjectBytes(census).bytes));
      return {
        ...common,
        state: 'orphaned',
        sizeBytes: size.bytes,
        snapshots: cloneIds.map((id) => ({ id })),
        problems,
      };
    }
    const { sizeBytes, snapshots, parent, snapshotFlaws } = found.header;
    return {
      ...common,
      state: entry?.isTrashed ? 'trashed' : 'intact',
      sizeBytes,
      snapshots: snapshots.map(({ id, name }) => ({ id, name })),
      parent: parent && { imageId: parent.link.imageId, snapshotId: parent.link.snapshotId },
      problems: [...problems, ...snapshotFlaws],
    };
  }

  /** In a folder: compares all replicas, and notes the snapshots that copies are named after. */
  async #checkFiles(objects: DataObjects, numbers: number[]): Promise<{ cloneIds: number[]; problems: string[] }> {
    const { place } = this.store;
    if (place.kind !== 'folder') return { cloneIds: [], problems: [] };
    const index = await this.stores.folder(place.path);
    const cloneIds = new Set<number>();
    const problems: string[] = [];
    for (const object of numbers.map((number) => objects.nameOf(number))) {
      for (const copy of new Set(index.filesOf(object).map(({ name }) => name.copy))) {
        if (typeof copy === 'number') cloneIds.add(copy);
        const problem = await index.choose(object, copy)?.then(({ remark }) => remark, unlessTimedOut(messageOf));
        if (problem !== undefined) problems.push(problem);
      }
    }
    return { cloneIds: [...cloneIds].sort((a, b) => a - b), problems };
  }
}

async function mentionNamespaces(store: ObjectStore): Promise<void> {
  const keys = [...((await store.omap(NAMESPACES_OBJECT).catch(unlessTimedOut(() => undefined)))?.keys() ?? [])];
  const names = keys.map((key) => key.replace(/^name_/, ''));
  if (names.length > 0) log.warn(`the pool has namespaces, which are scanned one by one: ${names.join(', ')}`);
}

export function scan(place: Place): Promise<ScannedImage[]> {
  return Stores.during(async (stores) => {
    const store = await stores.open(place);
    await mentionNamespaces(store);
    return new Scan(stores, store, await gatherTraces(store)).run();
  });
}
