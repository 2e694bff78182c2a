/** RBD's object maps. They may be stale, so they serve as hints and never decide what a byte is. */
import { MAP_HEADER_BYTES, mapBytesFor, ObjectState, objectCountOf, stateOf } from '../rbd/object-map-format.js';
import { objectMapName, parseFormat2Prefix } from '../rbd/object-names.js';
import { type ObjectStore, readStart, unlessTimedOut } from './stores/object-store.js';

/** RBD's own limit. */
const MAX_OBJECTS = 256_000_000;

function mapNameOf(prefix: string, snapshotId: number | undefined): string {
  return objectMapName(parseFormat2Prefix(prefix)?.imageId ?? prefix, snapshotId);
}

function doingWithout({ toleratesTimeouts }: ObjectStore): (error: unknown) => undefined {
  return toleratesTimeouts ? () => undefined : unlessTimedOut(() => undefined);
}

/** How many objects the image spans; undefined if no map can be read. */
export async function mappedObjectCount(
  head: ObjectStore,
  prefix: string,
  snapshotId?: number,
): Promise<number | undefined> {
  const name = mapNameOf(prefix, snapshotId);
  try {
    const bytes = await readStart(head, name, MAP_HEADER_BYTES);
    const count = bytes && objectCountOf(bytes, name);
    return count !== undefined && count <= MAX_OBJECTS ? count : undefined;
  } catch (error) {
    return doingWithout(head)(error);
  }
}

/** The objects that a map takes to exist. */
export class ObjectMap {
  /** Undefined if there is none, or it cannot be read. */
  static async read(head: ObjectStore, prefix: string, snapshotId?: number): Promise<ObjectMap | undefined> {
    const count = await mappedObjectCount(head, prefix, snapshotId);
    if (count === undefined) return undefined;
    const bytes = await readStart(head, mapNameOf(prefix, snapshotId), mapBytesFor(count)).catch(doingWithout(head));
    return bytes?.length === mapBytesFor(count) ? new ObjectMap(bytes, count) : undefined;
  }

  private constructor(
    private readonly bytes: Buffer,
    private readonly count: number,
  ) {}

  lists(objectNumber: number): boolean {
    const state = objectNumber < this.count ? stateOf(this.bytes, objectNumber) : ObjectState.ABSENT;
    return state === ObjectState.EXISTS || state === ObjectState.EXISTS_CLEAN;
  }

  /** Those from `first` to before `end` that it lists and `existing` lacks. */
  lackingFrom(existing: { has(objectNumber: number): boolean }, first: number, end: number): number[] {
    const lacking: number[] = [];
    for (let number = first; number < Math.min(end, this.count); number++)
      if (this.lists(number) && !existing.has(number)) lacking.push(number);
    return lacking;
  }
}
