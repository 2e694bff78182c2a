/** The parent and the clones of an image. */
import { Errno } from '../../../native/errors.js';
import { stringField } from '../../../native/ffi.js';
import { LinkedImageSpec, librbdAdmin, SnapshotSpec, SnapshotType } from '../../../native/librbd-admin.js';
import { cephResult } from './ceph-context.js';
import type { RbdTarget } from './open-image.js';
import { formatRbdName, type RbdImage } from './rbd-image.js';
import { listStructs } from './rbd-snapshots.js';

export async function parentOf(image: RbdImage): Promise<RbdTarget | undefined> {
  const rbd = librbdAdmin();
  const [spec, snapshot] = [Buffer.alloc(LinkedImageSpec.BYTES), Buffer.alloc(SnapshotSpec.BYTES)];
  const result = await image.call('find the parent of', rbd.parent, spec, snapshot);
  if (result === -Errno.ENOENT) return undefined;
  cephResult(result, `find the parent of ${image.label}`);
  const isNamed = snapshot.readInt32LE(SnapshotSpec.TYPE) === SnapshotType.USER;
  const parent = {
    ...linkedImage(spec),
    snapshot: isNamed ? stringField(snapshot, SnapshotSpec.NAME) : undefined,
    ids: {
      poolId: Number(spec.readBigInt64LE(LinkedImageSpec.POOL_ID)),
      imageId: stringField(spec, LinkedImageSpec.ID),
      snapshotId: Number(snapshot.readBigInt64LE()),
    },
  };
  rbd.freeLinkedImages(spec, 1);
  rbd.freeSnapshotSpec(snapshot);
  return parent;
}

function linkedImage(spec: Buffer): RbdTarget {
  const { POOL, NAMESPACE, NAME } = LinkedImageSpec;
  return { pool: stringField(spec, POOL), namespace: stringField(spec, NAMESPACE), image: stringField(spec, NAME) };
}

/** The clones of the snapshot that is open, or of all the image's snapshots. */
export async function listClones(image: RbdImage): Promise<string[]> {
  const rbd = librbdAdmin();
  const verb = 'list the clones of';
  const { array, count, first } = await listStructs(LinkedImageSpec.BYTES, `${verb} ${image.label}`, (...args) =>
    image.call(verb, rbd.listChildren, ...args),
  );
  const clones = first(count).map(
    (spec) => formatRbdName(linkedImage(spec)) + (spec[LinkedImageSpec.IS_IN_TRASH] ? ' (in the trash)' : ''),
  );
  rbd.freeLinkedImages(array, count);
  return clones;
}
