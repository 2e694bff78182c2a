/** Where a clone has objects of its own, by the same evidence on which librbd goes straight to the parent. */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { RbdFeature } from '../../../native/librbd.js';
import { RBD_OBJECT_MAP_INVALID } from '../../../native/librbd-admin.js';
import { KIB } from '../../../native/memory.js';
import { ChunkMap } from '../../chunk-map.js';
import { cephResult } from './ceph-context.js';
import { mapBytesFor, ObjectState, objectCountOf, stateOf } from './object-map-format.js';
import { objectMapName } from './object-names.js';
import type { RbdImage } from './rbd-image.js';

/** A map ends with four bytes of checksum for each 4 KiB, and a few more. */
const withRoomForChecksums = (bytes: number) => Math.ceil(bytes * 1.01) + 4 * KIB;

/** For a snapshot, or a head whose lock is pinned. It is precise to the object set, and covers the first `sizeBytes`. */
export async function readOwnData(image: RbdImage, sizeBytes: number): Promise<ChunkMap> {
  const { label, ids } = image;
  if (!((await image.features()) & RbdFeature.OBJECT_MAP))
    throw new BlockgateError(Errno.ENOTSUP, `${label} lacks the object-map feature`, 'See `rbd feature enable`');
  const { objectBytes, stripeCount } = await image.layout();
  const setBytes = objectBytes * stripeCount;
  const objectsIn = (bytes: number) => Math.ceil(bytes / setBytes) * stripeCount;
  const object = objectMapName(ids.imageId, ids.snapshotId);
  const maxOutputBytes = withRoomForChecksums(mapBytesFor(objectsIn(await image.sizeBytes())));
  const action = `read the object map of ${label}`;
  const call = { object, method: 'rbd.object_map_load', maxOutputBytes };
  const { result, output } = await image.pool.callClass(image.caller(action), call);
  cephResult(result, action);
  const count = objectCountOf(output, object);
  // The last object set of a striped image may be short.
  const isWhole = count > objectsIn(sizeBytes) - stripeCount && output.length >= mapBytesFor(count);
  if (!isWhole || (await image.flags()) & RBD_OBJECT_MAP_INVALID)
    throw new BlockgateError(Errno.EIO, `the object map of ${label} is invalid`, 'See `rbd object-map rebuild`');
  const ownData = new ChunkMap(sizeBytes, setBytes);
  for (let number = 0, end = Math.min(count, objectsIn(sizeBytes)); number < end; number++) {
    if (stateOf(output, number) !== ObjectState.ABSENT) ownData.add(Math.floor(number / stripeCount) * setBytes, 1);
  }
  return ownData;
}
