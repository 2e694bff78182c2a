/** An image together with its parent, that one's parent, and so on. */
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { log } from '../../log.js';
import { parseFormat2Prefix } from '../rbd/object-names.js';
import { type GeometryHints, type ImageLayer, openLayer } from './image-layer.js';
import { formatAddress, type ImageAddress } from './stores/address.js';
import type { Stores } from './stores/stores.js';

const MAX_ANCESTORS = 256;

/** What the user knows of an image whose header is lost. */
export interface ChainHints extends GeometryHints {
  /** The parent, then the parent's parent, in place of those that headers name. */
  parents?: ImageAddress[] | undefined;
  overlapBytes?: number | undefined;
}

export interface Image extends Omit<ImageLayer, 'parent'> {
  /** Below `overlapBytes`, a missing object is read from `image`. When salvaging, that may be why it is lost. */
  parent?: { image: Image | BlockgateError; overlapBytes: number } | undefined;
}

function isSnapshotOf({ objects }: ImageLayer, { image, snapshot }: ImageAddress): boolean {
  const imageIdOf = (prefix: string) => parseFormat2Prefix(prefix)?.imageId;
  return imageIdOf(objects.prefix) === imageIdOf(image) && objects.store.snapshotId === snapshot;
}

function lostParent(address: ImageAddress, error: unknown, isSalvaging: boolean): BlockgateError {
  const cause = `cannot open the parent ${formatAddress(address)}: ${messageOf(error)}`;
  if (!isSalvaging)
    throw new BlockgateError(errnoOf(error), cause, 'Name it with --parent, or do without it with --salvage');
  log.warn(cause);
  return new BlockgateError(Errno.EIO, cause);
}

async function withParents(
  stores: Stores,
  layer: ImageLayer,
  hints: ChainHints,
  descendants: string[],
): Promise<Image> {
  const [named, ...parents] = hints.parents ?? [];
  const address = named ?? layer.parent?.address;
  if (address === undefined) return { ...layer, parent: undefined };
  const knownOverlap = hints.overlapBytes ?? layer.parent?.overlapBytes;
  const lineage = [...descendants, layer.objects.prefix];
  let parentLayer: ImageLayer;
  try {
    const child = knownOverlap === undefined ? undefined : { striping: layer.striping, overlapBytes: knownOverlap };
    parentLayer = await openLayer(stores, address, { child });
    if (lineage.includes(parentLayer.objects.prefix) || lineage.length > MAX_ANCESTORS) {
      throw new BlockgateError(Errno.ELOOP, 'the chain of parents is a loop');
    }
  } catch (error) {
    if (named !== undefined) throw error;
    const image = lostParent(address, error, stores.isSalvaging);
    return { ...layer, parent: { image, overlapBytes: knownOverlap ?? layer.sizeBytes } };
  }
  const image = await withParents(stores, parentLayer, { parents }, lineage);
  // A clone starts out as large as its parent, though its own objects may end sooner.
  const sizeBytes = layer.isSizeGuessed ? Math.max(layer.sizeBytes, image.sizeBytes) : layer.sizeBytes;
  if (sizeBytes > layer.sizeBytes) log.warn(`the size is taken to be the parent's instead: ${sizeBytes}`);
  const recorded = layer.parent;
  const isAsRecorded =
    recorded?.overlapBytes === knownOverlap &&
    (named === undefined || (recorded && isSnapshotOf(parentLayer, recorded.address)));
  const doubt =
    layer.doubt ?? (isAsRecorded ? undefined : `the parent of ${layer.objects.prefix} is not as its header says`);
  return {
    ...layer,
    sizeBytes,
    doubt,
    parent: { image, overlapBytes: Math.min(knownOverlap ?? Infinity, image.sizeBytes) },
  };
}

export async function openImage(
  stores: Stores,
  address: ImageAddress,
  hints: ChainHints,
  mayBeEmpty = false,
): Promise<Image> {
  return withParents(stores, await openLayer(stores, address, { hints, mayBeEmpty }), hints, []);
}
