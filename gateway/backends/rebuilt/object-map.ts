/** RBD's object maps. They may be stale, so they serve as hints and never decide what a byte is. */
import { CephDecoder } from '../rbd/ceph-decoder.js';
import { objectMapName, parseFormat2Prefix } from '../rbd/object-names.js';
import { type ObjectStore, readStart } from './stores/object-store.js';

const HEADER_BYTES = 18;
/** RBD's own limit. */
const MAX_OBJECTS = 256_000_000;
const State = { EXISTS: 1, EXISTS_CLEAN: 3 };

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
    const bytes = await readStart(head, name, HEADER_BYTES);
    const count = bytes && new CephDecoder(bytes.subarray(4), name).struct().body.u64();
    return count !== undefined && count <= MAX_OBJECTS ? count : undefined;
  } catch {
    return undefined;
  }
}

/** The numbers of the objects that the map takes to exist. */
export async function* mappedObjects(head: ObjectStore, prefix: string, snapshotId?: number): AsyncGenerator<number> {
  const count = await mappedObjectCount(head, prefix, snapshotId);
  if (count === undefined) return;
  const bytes = await readStart(head, mapNameOf(prefix, snapshotId), HEADER_BYTES + Math.ceil(count / 4)).catch(
    () => {},
  );
  for (let number = 0; bytes && number < count; number++) {
    // Two bits each, from the high end of a byte.
    const state = ((bytes[HEADER_BYTES + (number >>> 2)] ?? 0) >> (6 - 2 * (number & 3))) & 3;
    if (state === State.EXISTS || state === State.EXISTS_CLEAN) yield number;
  }
}
