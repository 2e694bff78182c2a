/** One image or snapshot without its parents: from its header, the user's hints, and guesses for the rest. */
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { MAX_DEVICE_BYTES } from '../../device.js';
import { CorruptionError } from '../../layout/on-disk.js';
import type { Striping } from '../../layout/striping.js';
import { log } from '../../log.js';
import { type Census, DataObjects } from './data-objects.js';
import { type FoundHeader, findHeaderByPrefix } from './find-header.js';
import { guessObjectBytes, guessSizeBytes } from './guess-geometry.js';
import { meaningOf } from './meaning.js';
import { type RbdHeader, type RbdSnapshot, stripingFlaw } from './rbd-header.js';
import { formatAddress, formatPlace, type ImageAddress, type Place, placeOfPool } from './stores/address.js';
import type { Stores } from './stores/stores.js';

/** Each of these overrides the header. */
export interface GeometryHints {
  sizeBytes?: number | undefined;
  objectBytes?: number | undefined;
  stripeUnitBytes?: number | undefined;
  stripeCount?: number | undefined;
}

export interface LayerOptions {
  hints?: GeometryHints | undefined;
  /** The clone whose parent this is, and how much of it that clone reads. */
  child?: { striping: Striping; overlapBytes: number } | undefined;
  /** Accepts a prefix that has neither a header nor objects. */
  mayBeEmpty?: boolean | undefined;
}

export interface ImageLayer {
  objects: DataObjects;
  striping: Striping;
  sizeBytes: number;
  isSizeGuessed: boolean;
  /** Why its size, its layout or its parent may not be what they were. */
  doubt: string | undefined;
  /** What it was described from: its header and the snapshot in that, or else the objects that it had. */
  basis: { found: FoundHeader; snapshot: RbdSnapshot | undefined } | { census: Census };
  parent?: { address: ImageAddress; overlapBytes: number } | undefined;
}

/** The numbers of all its objects lie below this. */
export function objectCountOf({ sizeBytes, striping }: Omit<ImageLayer, 'parent'>): number {
  return Math.ceil(sizeBytes / (striping.objectBytes * striping.stripeCount)) * striping.stripeCount;
}

async function noSuchImage(stores: Stores, { place, image }: ImageAddress): Promise<BlockgateError> {
  const scanned = place.kind === 'folder' ? place.path : formatPlace(place).replace('rados:', 'rbd:');
  const [absent] = place.kind === 'folder' ? (await stores.folder(place)).absentGroups() : [];
  const gap = absent === undefined ? '' : `, but ${absent.label} lacks ${absent.names.length} placement group(s)`;
  const cause = `found neither a header nor objects of ${formatPlace(place)}${image}${gap}`;
  return new BlockgateError(Errno.ENOENT, cause, `\`blockgate recover scan ${scanned}\` lists what is there`);
}

/** Doing without a header may lose a parent or the striping, so one that may exist is set aside only on request. */
function setHeaderAside(error: unknown, { isSalvaging }: Stores, { kind }: Place, hints: GeometryHints): undefined {
  const isLost = error instanceof CorruptionError || (kind === 'folder' && errnoOf(error) === Errno.EIO);
  if (errnoOf(error) === Errno.ENOTSUP || !(isLost || isSalvaging)) throw error;
  if (!isSalvaging && hints.sizeBytes === undefined) {
    throw new BlockgateError(errnoOf(error), messageOf(error), 'To do without the header, give --size or --salvage');
  }
  log.warn(`${messageOf(error)}. Going on without the header`);
}

async function identify(stores: Stores, given: ImageAddress, hints: GeometryHints) {
  const meaning = await meaningOf(stores, given);
  if (meaning === undefined) throw await noSuchImage(stores, given);
  const found =
    meaning.found ??
    (await findHeaderByPrefix(stores, meaning.place, meaning.prefix).catch((error) =>
      setHeaderAside(error, stores, given.place, hints),
    ));
  return { place: meaning.place, prefix: found?.header.prefix ?? meaning.prefix, found };
}

function snapshotIdIn(snapshot: string | number): number | undefined {
  return /^(?:[1-9]\d{0,14}|0x0*[1-9a-f][0-9a-f]{0,12})$/.test(String(snapshot)) ? Number(snapshot) : undefined;
}

function findSnapshot(
  { snapshots, snapshotFlaws }: RbdHeader,
  address: ImageAddress,
  wanted: string | number,
): RbdSnapshot {
  const snapshot =
    snapshots.find(({ name }) => name === wanted) ?? snapshots.find(({ id }) => id === snapshotIdIn(wanted));
  if (snapshot !== undefined) return snapshot;
  const known = [...snapshots.map(({ name, id }) => `${JSON.stringify(name)} (id ${id})`), ...snapshotFlaws];
  const remedy = known.length === 0 ? 'The image has none' : `It has: ${known.slice(-20).join(', ')}`;
  throw new BlockgateError(Errno.ENOENT, `there is no snapshot ${formatAddress(address)}`, remedy);
}

function stripingFrom(hints: GeometryHints, objectBytes: number, own?: Striping): Striping {
  const stripeCount = hints.stripeCount ?? own?.stripeCount ?? 1;
  const stripeUnitBytes = hints.stripeUnitBytes ?? (own && own.stripeCount > 1 ? own.stripeUnitBytes : undefined);
  if (stripeCount > 1 && stripeUnitBytes === undefined) {
    throw new BlockgateError(Errno.EINVAL, 'the stripe unit cannot be guessed', 'Give --stripe-unit too');
  }
  if (hints.stripeUnitBytes !== undefined && hints.stripeCount === undefined && own === undefined) {
    throw new BlockgateError(Errno.EINVAL, 'the stripe count cannot be guessed', 'Give --stripe-count too');
  }
  const striping = { objectBytes, stripeUnitBytes: stripeUnitBytes ?? objectBytes, stripeCount };
  const flaw = stripingFlaw(striping);
  if (flaw === undefined) return striping;
  throw new BlockgateError(Errno.EINVAL, flaw, 'Check --object-size, --stripe-unit and --stripe-count');
}

async function layerFromHeader(
  stores: Stores,
  address: ImageAddress,
  found: FoundHeader,
  hints: GeometryHints,
): Promise<ImageLayer> {
  const { header, place } = found;
  const snapshot = address.snapshot === undefined ? undefined : findSnapshot(header, address, address.snapshot);
  const { sizeBytes, parent } = snapshot ?? header;
  const striping = stripingFrom(hints, hints.objectBytes ?? header.striping.objectBytes, header.striping);
  const recorded = { ...header.striping, sizeBytes };
  const isOverruled = Object.entries(recorded).some(
    ([key, value]) => (hints[key as keyof GeometryHints] ?? value) !== value,
  );
  const overruling = `the options given overrule the header of ${formatAddress(address)}, which says ${JSON.stringify(recorded)}`;
  if (isOverruled) log.warn(overruling);
  return {
    objects: new DataObjects(await stores.open(placeOfPool(place, header.dataPoolId), snapshot?.id), header.prefix),
    striping,
    sizeBytes: hints.sizeBytes ?? sizeBytes,
    isSizeGuessed: false,
    doubt: isOverruled ? overruling : (await stores.open(place)).doubtAbout(found.object),
    basis: { found, snapshot },
    parent: parent && {
      address: {
        place: placeOfPool(place, parent.link.poolId, parent.link.namespace),
        image: `rbd_data.${parent.link.imageId}`,
        snapshot: parent.link.snapshotId,
      },
      overlapBytes: parent.overlapBytes,
    },
  };
}

function checkObjectsFit(objects: DataObjects, census: Census, { objectBytes }: Striping): void {
  for (const [number, facts] of census) {
    if (facts === undefined || facts.sizeBytes <= objectBytes) continue;
    const cause = `${objects.nameOf(number)} has ${facts.sizeBytes} bytes, more than the object size of ${objectBytes}`;
    throw new BlockgateError(Errno.EINVAL, cause, 'Correct --object-size, or leave it out');
  }
}

async function layerFromObjects(
  stores: Stores,
  address: ImageAddress,
  prefix: string,
  options: LayerOptions,
): Promise<ImageLayer> {
  const { hints = {}, child } = options;
  const label = formatAddress(address);
  const snapshotId = address.snapshot === undefined ? undefined : snapshotIdIn(address.snapshot);
  if (address.snapshot !== undefined && snapshotId === undefined) {
    const remedy = 'Give its id in place of the name; `rados listsnaps OBJECT` shows the ids';
    throw new BlockgateError(Errno.ENOENT, `${label} has no header, which held the names of its snapshots`, remedy);
  }
  const objects = new DataObjects(await stores.open(address.place, snapshotId), prefix);
  const census = await objects.fullCensus();
  if (census.size === 0 && !options.mayBeEmpty) throw await noSuchImage(stores, address);

  const guesses: string[] = [];
  let { objectBytes, sizeBytes = child?.overlapBytes } = hints;
  if (objectBytes === undefined) {
    const guess = guessObjectBytes(census, child?.striping.objectBytes);
    guesses.push(`an object size of ${guess.bytes} (from ${guess.evidence})`);
    objectBytes = guess.bytes;
  }
  const striping = stripingFrom(hints, objectBytes);
  checkObjectsFit(objects, census, striping);
  if (hints.stripeCount === undefined) guesses.push('no striping');
  const isSizeGuessed = sizeBytes === undefined;
  if (sizeBytes === undefined) {
    const guess = await guessSizeBytes(objects, await stores.open(address.place), census, striping);
    guesses.push(`a size of ${guess.bytes} (from ${guess.evidence})`);
    sizeBytes = guess.bytes;
  }
  if (sizeBytes > MAX_DEVICE_BYTES)
    throw new BlockgateError(Errno.EFBIG, `${label} would be over 2^53 bytes`, 'Give --size');
  const guessed = guesses.length === 0 ? '' : ` Guessed ${guesses.join(', ')}.`;
  const unchecked =
    snapshotId === undefined || child ? '' : ` Nothing confirms that ${snapshotId} is one of its snapshots.`;
  log.warn(`${label} has no header.${guessed}${unchecked} If it was a clone, it needs its --parent`);
  return { objects, striping, sizeBytes, isSizeGuessed, doubt: `${label} has no header`, basis: { census } };
}

export async function openLayer(
  stores: Stores,
  address: ImageAddress,
  options: LayerOptions = {},
): Promise<ImageLayer> {
  const { hints = {} } = options;
  const { place, prefix, found } = await identify(stores, address, hints);
  return found
    ? layerFromHeader(stores, address, found, hints)
    : layerFromObjects(stores, { ...address, place }, prefix, options);
}
