/** RBD's object maps. They may be stale, so they serve as hints and never decide what a byte is. */
import { MAP_HEADER_BYTES, mapBytesFor, ObjectState, objectCountOf, stateOf } from '../rbd/object-map-format.js';
import { objectMapName, parseFormat2Prefix } from '../rbd/object-names.js';
import { type ObjectStore, readStart } from './stores/object-store.js';

/** RBD's own limit. */
const MAX_OBJECTS = 256_000_000;

function mapNameOf(prefix: string, snapshotId: number | undefined): string {
  return objectMapName(parseFormat2Prefix(prefix)?.imageId ?? prefix, snapshotId);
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
  } catch {
    return undefined;
  }
}

/** The numbers of the objects that the map takes to exist. */
export async function* mappedObjects(head: ObjectStore, prefix: string, snapshotId?: number): AsyncGenerator<number> {
  const count = await mappedObjectCount(head, prefix, snapshotId);
  if (count === undefined) return;
  const bytes = await readStart(head, mapNameOf(prefix, snapshotId), mapBytesFor(count)).catch(() => {});
  for (let number = 0; bytes && number < count; number++) {
    const state = stateOf(bytes, number);
    if (state === ObjectState.EXISTS || state === ObjectState.EXISTS_CLEAN) yield number;
  }
}
