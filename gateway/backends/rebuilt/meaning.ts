/** Which image the user means by a name or a prefix. A folder holds all pools, so it may have several of either. */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { CephDecoder } from '../rbd/ceph-decoder.js';
import {
  DIRECTORY_OBJECT,
  FORMAT_1_HEADER_SUFFIX,
  headerName,
  ID_PREFIX,
  isPrefix,
  parseFormat2Prefix,
} from '../rbd/object-names.js';
import { type FoundHeader, readFormat1Header, readImageId } from './find-header.js';
import { format1PrefixIn } from './rbd-header.js';
import { type FolderPlace, formatAddress, type ImageAddress, type Place } from './stores/address.js';
import { type FolderIndex, keyOfHome } from './stores/folder-index.js';
import { unlessTimedOut } from './stores/object-store.js';
import type { Stores } from './stores/stores.js';

const MAX_NAMING_BYTES = 4096;

export interface Meaning {
  place: Place;
  prefix: string;
  /** Set where the name has led straight to a header. */
  found?: FoundHeader | undefined;
}

const prefixOfId = (imageId: string | undefined) =>
  [`rbd_data.${imageId}`].filter((prefix) => imageId && isPrefix(prefix));

async function meaningsOfName(stores: Stores, place: Place, name: string): Promise<Meaning[]> {
  const store = await stores.open(place);
  const [prefix] = prefixOfId(await readImageId(store, name));
  if (prefix !== undefined) return [{ place, prefix }];
  const found = await readFormat1Header(store, name + FORMAT_1_HEADER_SUFFIX);
  return found ? [{ place, prefix: found.header.prefix, found }] : [];
}

/** Files that say nothing of their pool or their version may be of as many images as they are. */
async function meaningsOfLooseFiles(index: FolderIndex, place: FolderPlace, name: string): Promise<Meaning[]> {
  const files = [ID_PREFIX + name, name + FORMAT_1_HEADER_SUFFIX].flatMap((object) => index.filesOf(object, undefined));
  const prefixes: string[] = [];
  for (const file of files.filter((each) => each.name.home === undefined && each.name.copy === 'head')) {
    const bytes = await file.readStart(Math.min((await file.stat()).sizeBytes, MAX_NAMING_BYTES));
    const isId = file.name.object === ID_PREFIX + name;
    prefixes.push(...(isId ? prefixOfId(new CephDecoder(bytes, file.path).text()) : [format1PrefixIn(bytes) ?? '']));
  }
  return [...new Set(prefixes)].filter(isPrefix).map((prefix) => ({ place, prefix }));
}

/** The directory is in another placement group than the object that holds the name, and may have outlived it. */
async function meaningsInDirectory(stores: Stores, place: FolderPlace, name: string): Promise<Meaning[]> {
  const key = `name_${name}`;
  const entry = (await (await stores.open(place)).omap(DIRECTORY_OBJECT, key)).get(key);
  return prefixOfId(entry && new CephDecoder(entry, DIRECTORY_OBJECT).text()).map((prefix) => ({ place, prefix }));
}

async function meaningsInFolder(stores: Stores, index: FolderIndex, folder: FolderPlace, name: string) {
  const namingObjects = [ID_PREFIX + name, name + FORMAT_1_HEADER_SUFFIX];
  const meanings = await meaningsOfLooseFiles(index, folder, name);
  const homes = folder.home ? [folder.home] : index.homesOf([...namingObjects, DIRECTORY_OBJECT]);
  for (const home of homes.filter((each) => each !== undefined)) {
    const place = { ...folder, home };
    const hasOwnFiles = namingObjects.some((object) => index.filesOf(object, home).some((file) => file.name.home));
    const listed = () => meaningsInDirectory(stores, place, name).catch(unlessTimedOut((): Meaning[] => []));
    const orListed = unlessTimedOut(async (error) => {
      const found = await listed();
      return found.length > 0 ? found : Promise.reject(error);
    });
    const own = await (hasOwnFiles ? meaningsOfName(stores, place, name).catch(orListed) : listed());
    meanings.push(...own);
  }
  const isRepeated = ({ place, prefix }: Meaning) =>
    place === folder && meanings.some((each) => each.place !== folder && each.prefix === prefix);
  return meanings.filter((meaning) => !isRepeated(meaning));
}

/** The places that have the header or the data of a prefix. An image with a data pool names the pool of its header. */
export function placesOfPrefix(
  index: FolderIndex,
  folder: FolderPlace,
  prefix: string,
  dataNames?: string[],
): FolderPlace[] {
  const { imageId, headerPoolId } = parseFormat2Prefix(prefix) ?? {};
  const dataHomes = index.homesOf(
    dataNames ?? index.objectNames(undefined).filter((name) => name.startsWith(`${prefix}.`)),
  );
  const headerHomes = imageId === undefined ? [] : index.homesOf([headerName(imageId)]);
  const homes = headerPoolId !== undefined && dataHomes.length > 0 ? dataHomes : [...headerHomes, ...dataHomes];
  const known = new Map(homes.flatMap((home) => (home ? [[keyOfHome(home), home] as const] : [])));
  return known.size === 0 ? [folder] : Array.from(known.values(), (home) => ({ ...folder, home }));
}

function ambiguity(index: FolderIndex, address: ImageAddress, meanings: Meaning[]): BlockgateError {
  const showsHome = new Set(meanings.map(({ prefix }) => prefix)).size < meanings.length;
  const choices = meanings.map(({ place, prefix }) => {
    const where = place.kind === 'folder' && place.home ? ` (in ${index.describe(place.home)})` : '';
    return `${formatAddress({ ...address, place, image: prefix, showsHome })}${where}`;
  });
  const cause = `${formatAddress(address)} could mean ${meanings.length} images`;
  return new BlockgateError(Errno.EINVAL, cause, `Write one of these: ${choices.join(', ')}`);
}

/** Undefined for a name that nothing has. Rejects for one that could mean several images. */
export async function meaningOf(stores: Stores, address: ImageAddress): Promise<Meaning | undefined> {
  const { place, image } = address;
  const isName = address.isName || !isPrefix(image);
  if (place.kind === 'cluster')
    return isName ? (await meaningsOfName(stores, place, image))[0] : { place, prefix: image };
  const index = await stores.folder(place);
  const named = isName ? await meaningsInFolder(stores, index, place, image) : [{ place, prefix: image }];
  const meanings = named.flatMap((meaning): Meaning | Meaning[] =>
    meaning.place === place && place.home === undefined
      ? placesOfPrefix(index, place, meaning.prefix).map((each) => ({ place: each, prefix: meaning.prefix }))
      : meaning,
  );
  if (meanings.length > 1) throw ambiguity(index, address, meanings);
  return meanings[0];
}
