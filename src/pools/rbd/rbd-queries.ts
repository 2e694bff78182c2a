/** What librbd knows of a pool's images, their snapshots and their kin. */
import { type CephPool, cephResult } from '../../../gateway/devices/rbd/ceph-client.js';
import { formatRbdName, type RbdImage, type RbdName } from '../../../gateway/devices/rbd/rbd-image.js';
import { Errno } from '../../../native/errors.js';
import { type Out, offThread, stringField } from '../../../native/ffi.js';
import {
  ImageSpec,
  LinkedImageSpec,
  librbdAdmin,
  RBD_USER_SNAPSHOT,
  radosClasses,
  SnapshotEntry,
  SnapshotSpec,
} from '../../../native/librbd-admin.js';
import { KIB } from '../../../native/memory.js';
import type { SnapshotInfo } from '../pool.js';

/** Calls a lister that answers ERANGE, and the count that it needs, until the array is large enough. */
async function listStructs(
  structBytes: number,
  action: string,
  list: (array: Buffer, count: Out<number>) => Promise<number>,
) {
  for (const count: Out<number> = [256]; ; ) {
    const array = Buffer.alloc(count[0] * structBytes);
    const result = await list(array, count);
    if (result === -Errno.ERANGE) continue;
    cephResult(result, action);
    const first = (length: number) => Array.from({ length }, (_, index) => array.subarray(index * structBytes));
    return { array, count: count[0], result, first };
  }
}

export async function listImages(pool: CephPool, label: string): Promise<{ id: string; name: string }[]> {
  const rbd = librbdAdmin();
  const { array, count, first } = await listStructs(ImageSpec.BYTES, `list ${label}`, (...args) =>
    offThread(rbd.list, pool.handle, ...args),
  );
  const images = first(count).map((spec) => ({
    id: stringField(spec, ImageSpec.ID),
    name: stringField(spec, ImageSpec.NAME),
  }));
  rbd.freeList(array, count);
  return images;
}

export async function listNamespaces(pool: CephPool, label: string): Promise<string[]> {
  const { array } = await listStructs(1, `list the namespaces of ${label}`, (...args) =>
    offThread(librbdAdmin().listNamespaces, pool.handle, ...args),
  );
  return array.toString().split('\0').filter(Boolean);
}

/** The snapshots that users made, oldest first. Ceph keeps others for groups, mirrors and clones. */
export async function listSnapshots(image: RbdImage): Promise<SnapshotInfo[]> {
  const rbd = librbdAdmin();
  const action = `list the snapshots of ${image.label}`;
  const { array, result, first } = await listStructs(SnapshotEntry.BYTES, action, (...args) =>
    image.call(rbd.listSnapshots, ...args),
  );
  const entries = first(result).map((entry) => ({
    id: Number(entry.readBigUInt64LE(SnapshotEntry.ID)),
    name: stringField(entry, SnapshotEntry.NAME),
    sizeBytes: Number(entry.readBigUInt64LE(SnapshotEntry.SIZE)),
  }));
  rbd.freeSnapshots(array);
  const snapshots: SnapshotInfo[] = [];
  for (const { id, name, sizeBytes } of entries.sort((a, b) => a.id - b.id)) {
    const type: Out<number> = [0];
    cephResult(await image.call(rbd.snapshotType, id, type), action);
    if (type[0] !== RBD_USER_SNAPSHOT) continue;
    const time = Buffer.alloc(16);
    cephResult(await image.call(rbd.snapshotTime, id, time), action);
    const seconds = Number(time.readBigInt64LE());
    snapshots.push({ name, sizeBytes, createdAt: seconds === 0 ? undefined : new Date(seconds * 1000) });
  }
  return snapshots;
}

/**
 * Asks an image's header for the names of its users' snapshots, which is many times quicker than opening it.
 * Rejects for an image of format 1, whose header has no such methods.
 */
export async function snapshotNamesInHeader(pool: CephPool, imageId: string): Promise<string[]> {
  const ask = async (method: string, input: Buffer) => {
    const output = Buffer.alloc(8 * KIB);
    const args = [`rbd_header.${imageId}`, 'rbd', method, input, input.length, output, output.length] as const;
    return output.subarray(0, cephResult(await offThread(radosClasses().call, pool.handle, ...args), 'read a header'));
  };
  // A sequence number, a count, and the ids from newest to oldest.
  const context = await ask('get_snapcontext', Buffer.alloc(0));
  const names: string[] = [];
  for (let at = 12; at < context.length; at += 8) {
    // Behind a 6-byte preamble and the id lies the namespace, with a preamble that ends in its length; then the name.
    const snapshot = await ask('snapshot_get', context.subarray(at, at + 8));
    const nameAt = 20 + snapshot.readUInt32LE(16) + 4;
    if (snapshot.readUInt32LE(20) !== RBD_USER_SNAPSHOT) continue;
    names.unshift(snapshot.toString('utf8', nameAt, nameAt + snapshot.readUInt32LE(nameAt - 4)));
  }
  return names;
}

function linkedImage(spec: Buffer): RbdName {
  const { POOL, NAMESPACE, NAME } = LinkedImageSpec;
  return { pool: stringField(spec, POOL), namespace: stringField(spec, NAMESPACE), image: stringField(spec, NAME) };
}

/** The clones of the snapshot that is open, or of all the image's snapshots. */
export async function listClones(image: RbdImage): Promise<string[]> {
  const rbd = librbdAdmin();
  const { array, count, first } = await listStructs(
    LinkedImageSpec.BYTES,
    `list the clones of ${image.label}`,
    (...args) => image.call(rbd.listChildren, ...args),
  );
  const clones = first(count).map(
    (spec) => formatRbdName(linkedImage(spec)) + (spec[LinkedImageSpec.IS_IN_TRASH] ? ' (in the trash)' : ''),
  );
  rbd.freeLinkedImages(array, count);
  return clones;
}

export async function parentOf(image: RbdImage): Promise<string | undefined> {
  const rbd = librbdAdmin();
  const [parent, snapshot] = [Buffer.alloc(LinkedImageSpec.BYTES), Buffer.alloc(SnapshotSpec.BYTES)];
  const result = await image.call(rbd.parent, parent, snapshot);
  if (result === -Errno.ENOENT) return undefined;
  cephResult(result, `find the parent of ${image.label}`);
  const isNamed = snapshot.readInt32LE(SnapshotSpec.TYPE) === RBD_USER_SNAPSHOT;
  const name = { ...linkedImage(parent), snapshot: isNamed ? stringField(snapshot, SnapshotSpec.NAME) : undefined };
  rbd.freeLinkedImages(parent, 1);
  rbd.freeSnapshotSpec(snapshot);
  return formatRbdName(name);
}
