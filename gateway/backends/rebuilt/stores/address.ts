/** Where an image's objects are. */
import type { CephOptions } from '../../rbd/ceph-client.js';
import type { ErasureProfile } from '../erasure/profile.js';
import type { Home } from '../osd/placement.js';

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
  /** A folder holds the objects of all pools. This picks one pool's, and the files whose names give no pool. */
  home?: Home | undefined;
  /** Overrules the OSD map. */
  erasureProfile?: ErasureProfile | undefined;
  /** The program that opens the data folders of stopped OSDs. It never comes from a user. */
  keeperPath: string;
}

/** Plain data, so that it can be sent to a worker. */
export type Place = PoolPlace | FolderPlace;

export interface ImageAddress {
  place: Place;
  /** The prefix of its objects, or else its name. */
  image: string;
  /** Set where `image` is a name, whatever it looks like. */
  isName?: boolean | undefined;
  /** Set where a folder has the prefix in several pools, so that the text must name the place's. */
  showsHome?: boolean | undefined;
  /** Text is a name or else an id; a number is an id. */
  snapshot?: string | number | undefined;
}

/** The place of a pool that a header names. */
export function placeOfPool(place: Place, poolId: number | undefined, namespace?: string): Place {
  if (poolId === undefined) return place;
  if (place.kind === 'folder')
    return { ...place, home: { poolId, namespace: namespace ?? place.home?.namespace ?? '' } };
  return { ...place, pool: poolId, namespace: namespace ?? place.namespace };
}

/** How a source that names an image in this place begins. */
export function formatPlace(place: Place): string {
  if (place.kind === 'folder') return `objects:${place.path.replace(/\/?$/, '/')}`;
  return `rados:${place.pool}/${place.namespace && `${place.namespace}/`}`;
}

export function formatAddress({ place, image, snapshot, showsHome }: ImageAddress): string {
  const home = showsHome && place.kind === 'folder' ? place.home : undefined;
  const qualifier = home === undefined ? '' : `${home.poolId}${home.namespace && `.${home.namespace}`}:`;
  return `${formatPlace(place)}${qualifier}${image}${snapshot === undefined ? '' : `@${snapshot}`}`;
}
