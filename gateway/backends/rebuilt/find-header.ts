/** From what the user calls an image to its header, if it still has one. */
import { Errno, errnoOf } from '../../../native/errors.js';
import { KIB } from '../../../native/memory.js';
import { CephDecoder } from '../rbd/ceph-decoder.js';
import {
  FORMAT_1_HEADER_SUFFIX,
  HEADER_PREFIX,
  ID_PREFIX,
  isFormat1Prefix,
  parseFormat2Prefix,
} from '../rbd/object-names.js';
import { decodeFormat1Header, decodeFormat2Header, format1PrefixIn, type RbdHeader } from './rbd-header.js';
import { type Place, placeOfPool } from './stores/address.js';
import { type ObjectStore, readStart } from './stores/object-store.js';
import type { Stores } from './stores/stores.js';

const MAX_FORMAT_1_HEADER_BYTES = 1024 * KIB;
const MAX_ID_BYTES = 4 * KIB;

export interface FoundHeader {
  header: RbdHeader;
  /** The name of its object. */
  object: string;
  /** Where the header is. The data may be in another pool. */
  place: Place;
  /** Reads it anew. */
  reread(): Promise<FoundHeader | undefined>;
}

async function readFormat2Header(store: ObjectStore, imageId: string): Promise<FoundHeader | undefined> {
  const name = HEADER_PREFIX + imageId;
  const omap = await store.omap(name);
  // `rados get` saves a header without its omap, which is all that there is to it.
  if (omap.size === 0) return undefined;
  return {
    header: decodeFormat2Header(omap, name),
    object: name,
    place: store.place,
    reread: () => readFormat2Header(store, imageId),
  };
}

/** Undefined if the object is no header, or not that of `prefix`. */
export async function readFormat1Header(
  store: ObjectStore,
  name: string,
  prefix?: string,
): Promise<FoundHeader | undefined> {
  const bytes = await readStart(store, name, MAX_FORMAT_1_HEADER_BYTES);
  const ownPrefix = bytes && format1PrefixIn(bytes);
  if (bytes === undefined || ownPrefix === undefined || ownPrefix !== (prefix ?? ownPrefix)) return undefined;
  return {
    header: decodeFormat1Header(bytes, name),
    object: name,
    place: store.place,
    reread: () => readFormat1Header(store, name, ownPrefix),
  };
}

/** Nothing leads from a format 1 prefix to its header but a look at every header. */
async function searchFormat1Headers(store: ObjectStore, prefix: string): Promise<FoundHeader | undefined> {
  for await (const names of store.names()) {
    for (const name of names.filter((each) => each.endsWith(FORMAT_1_HEADER_SUFFIX))) {
      const found = await readFormat1Header(store, name, prefix);
      if (found !== undefined) return found;
    }
  }
  return undefined;
}

export async function findHeaderByPrefix(
  stores: Stores,
  place: Place,
  prefix: string,
): Promise<FoundHeader | undefined> {
  const store = await stores.open(place);
  const parsed = parseFormat2Prefix(prefix);
  if (parsed === undefined) return isFormat1Prefix(prefix) ? searchFormat1Headers(store, prefix) : undefined;
  if (place.kind === 'folder')
    return readFormat2Header(await stores.open(placeOfPool(place, parsed.headerPoolId)), parsed.imageId);
  const here = await readFormat2Header(store, parsed.imageId);
  if (here !== undefined || parsed.headerPoolId === undefined) return here;
  // The place may be the image's data pool, and may have outlived the pool of its header.
  const home = await stores
    .open(placeOfPool(place, parsed.headerPoolId))
    .catch((error) => (errnoOf(error) === Errno.ENOENT ? undefined : Promise.reject(error)));
  return home && readFormat2Header(home, parsed.imageId);
}

/** The id of a format 2 image. */
export async function readImageId(store: ObjectStore, imageName: string): Promise<string | undefined> {
  const bytes = await readStart(store, ID_PREFIX + imageName, MAX_ID_BYTES);
  return bytes && new CephDecoder(bytes, ID_PREFIX + imageName).text();
}
