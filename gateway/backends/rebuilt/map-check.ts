/** An object that its map lists and its store lacks has been lost, unless a client died between marking and writing it. */
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { log } from '../../log.js';
import type { ImageLayer } from './image-layer.js';
import { ObjectMap } from './object-map.js';
import { formatPlace } from './stores/address.js';
import type { Stores } from './stores/stores.js';

const MAX_WARNINGS = 10;

type Layer = Omit<ImageLayer, 'parent'>;

/** Undefined where it has none that can be believed. Without a header, any that is found has to do. */
export async function objectMapOf(stores: Stores, { basis, objects }: Layer): Promise<ObjectMap | undefined> {
  if ('found' in basis && !(basis.snapshot ?? basis.found.header).hasObjectMap) return undefined;
  const head = await stores.open('found' in basis ? basis.found.place : objects.store.place);
  return ObjectMap.read(head, objects.prefix, objects.store.snapshotId);
}

export function describeLacking({ objects }: Layer, numbers: number[]): string {
  const { place } = objects.store;
  const where = place.kind === 'folder' ? place.path : formatPlace(place);
  return `the object map lists ${numbers.length} object(s), such as ${objects.nameOf(numbers[0] ?? 0)}, that are not in ${where} and read as if never written`;
}

/** Compares what is found of one image or snapshot with its map, as it is read. */
export class MapCheck {
  readonly #questions: BlockingCalls;
  readonly #reported = new Set<number>();
  #warningCount = 0;
  #known: { map: ObjectMap | undefined } | undefined;

  constructor(
    private readonly stores: Stores,
    private readonly layer: Layer,
  ) {
    this.#questions = new BlockingCalls(`the object map of ${layer.objects.prefix}`);
  }

  async #read(): Promise<ObjectMap | undefined> {
    this.#known = { map: await this.#questions.share('map', () => objectMapOf(this.stores, this.layer)) };
    return this.#known.map;
  }

  /** Warns of those from `first` to before `end` that `existing` lacks, unless `confirm` rejects. */
  async lackingFrom(
    existing: { has(objectNumber: number): boolean },
    first: number,
    end: number,
    confirm: () => Promise<void>,
  ): Promise<number[]> {
    const { place, snapshotId } = this.layer.objects.store;
    const lackingBy = (map: ObjectMap | undefined) => map?.lackingFrom(existing, first, end) ?? [];
    let lacking = lackingBy(this.#known ? this.#known.map : await this.#read());
    if (lacking.length === 0) return lacking;
    // A live image may have had them discarded since.
    if (place.kind === 'cluster' && snapshotId === undefined) {
      const map = await this.#read();
      lacking = lacking.filter((number) => map?.lists(number));
    }
    await confirm();
    const news = lacking.filter((number) => !this.#reported.has(number));
    if (news.length === 0 || this.#warningCount++ >= MAX_WARNINGS) return lacking;
    for (const number of news) this.#reported.add(number);
    log.warn(`${describeLacking(this.layer, news)}${this.stores.isSalvaging ? '' : '. --salvage records where'}`);
    return lacking;
  }
}
