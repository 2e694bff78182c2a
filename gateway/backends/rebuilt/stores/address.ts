/** Where an image's objects are. */
import type { CephOptions } from '../../rbd/ceph-client.js';

export interface PoolPlace {
  kind: 'cluster';
  ceph: CephOptions;
  /** A name or an id. */
  pool: string | number;
  namespace: string;
}

export interface FolderPlace {
  kind: 'folder';
  path: string;
}

/** Plain data, so that it can be sent to a worker. */
export type Place = PoolPlace | FolderPlace;

export interface ImageAddress {
  place: Place;
  /** The prefix of its objects, or else its name. */
  image: string;
  /** Set where `image` is a name, whatever it looks like. */
  isName?: boolean | undefined;
  /** Text is a name or else an id; a number is an id. */
  snapshot?: string | number | undefined;
}

/** The place of a pool that a header names. A folder holds the objects of all pools. */
export function placeOfPool(place: Place, poolId: number | undefined, namespace?: string): Place {
  if (place.kind === 'folder' || poolId === undefined) return place;
  return { ...place, pool: poolId, namespace: namespace ?? place.namespace };
}

/** How a source that names an image in this place begins. */
export function formatPlace(place: Place): string {
  if (place.kind === 'folder') return `objects:${place.path.replace(/\/?$/, '/')}`;
  return `rados:${place.pool}/${place.namespace && `${place.namespace}/`}`;
}

export function formatAddress({ place, image, snapshot }: ImageAddress): string {
  return `${formatPlace(place)}${image}${snapshot === undefined ? '' : `@${snapshot}`}`;
}
