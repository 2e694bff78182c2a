/** How RBD stores an object map: a header with the number of objects, and two bits for each. */
import { CephDecoder } from './ceph-decoder.js';

export const MAP_HEADER_BYTES = 18;
export const ObjectState = { ABSENT: 0, EXISTS: 1, BEING_REMOVED: 2, EXISTS_CLEAN: 3 } as const;

/** `name` is for the error. */
export function objectCountOf(map: Buffer, name: string): number {
  return new CephDecoder(map.subarray(4), name).struct().body.u64();
}

/** Without the checksums that follow. */
export const mapBytesFor = (objectCount: number) => MAP_HEADER_BYTES + Math.ceil(objectCount / 4);

/** The bits count from the high end of a byte. */
export function stateOf(map: Buffer, objectNumber: number): number {
  return ((map[MAP_HEADER_BYTES + (objectNumber >>> 2)] ?? 0) >> (6 - 2 * (objectNumber & 3))) & 3;
}
