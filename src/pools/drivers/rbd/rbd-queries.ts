/** What librbd knows of a pool's images and their snapshots. */

import { cephResult } from '../../../../gateway/backends/rbd/ceph-context.js';
import { CephDecoder } from '../../../../gateway/backends/rbd/ceph-decoder.js';
import type { CephPool } from '../../../../gateway/backends/rbd/ceph-pool.js';
import { headerName } from '../../../../gateway/backends/rbd/object-names.js';
import type { RbdImage } from '../../../../gateway/backends/rbd/rbd-image.js';
import { allSnapshots, listStructs, snapshotType } from '../../../../gateway/backends/rbd/rbd-snapshots.js';
import { decodeSnapshotRecord } from '../../../../gateway/backends/rbd/snapshot-record.js';
import { stringField } from '../../../../native/ffi.js';
import { ImageSpec, librbdAdmin, SnapshotType } from '../../../../native/librbd-admin.js';
import type { SnapshotInfo } from '../../pool.js';

export async function listImages(pool: CephPool, label: string): Promise<{ id: string; name: string }[]> {
  const rbd = librbdAdmin();
  const action = `list ${label}`;
  const { array, count, first } = await listStructs(ImageSpec.BYTES, action, (...args) =>
    pool.ask(action, rbd.list, pool.handle, ...args),
  );
  const images = first(count).map((spec) => ({
    id: stringField(spec, ImageSpec.ID),
    name: stringField(spec, ImageSpec.NAME),
  }));
  rbd.freeList(array, count);
  return images;
}

export async function listNamespaces(pool: CephPool, label: string): Promise<string[]> {
  const action = `list the namespaces of ${label}`;
  const { array } = await listStructs(1, action, (...args) =>
    pool.ask(action, librbdAdmin().listNamespaces, pool.handle, ...args),
  );
  return array.toString().split('\0').filter(Boolean);
}

/** The snapshots that users made, oldest first. Ceph keeps others for groups, mirrors and clones. */
export async function listSnapshots(image: RbdImage): Promise<SnapshotInfo[]> {
  const snapshots: SnapshotInfo[] = [];
  for (const { id, name, sizeBytes } of await allSnapshots(image)) {
    if ((await snapshotType(image, id)) !== SnapshotType.USER) continue;
    const time = Buffer.alloc(16);
    await image.demand('list the snapshots of', librbdAdmin().snapshotTime, id, time);
    const seconds = Number(time.readBigInt64LE());
    snapshots.push({ name, sizeBytes, createdAt: seconds === 0 ? undefined : new Date(seconds * 1000) });
  }
  return snapshots;
}

/**
 * Asks an image's header for the names of its users' snapshots, which is many times quicker than opening it.
 * Rejects for an image of format 1, whose header has no such methods.
 */
export async function snapshotNamesInHeader(
  pool: CephPool,
  imageId: string,
  noteProgress: () => void,
): Promise<string[]> {
  const ask = async (method: string, input: Buffer) => {
    const { result, output } = await pool.callClass(pool.charge, { object: headerName(imageId), method, input });
    cephResult(result, 'read a header');
    noteProgress();
    return output;
  };
  // A sequence number, a count, and the ids from newest to oldest.
  const context = await ask('rbd.get_snapcontext', Buffer.alloc(0));
  const names: string[] = [];
  for (let at = 12; at < context.length; at += 8) {
    const record = await ask('rbd.snapshot_get', context.subarray(at, at + 8));
    const { type, name } = decodeSnapshotRecord(new CephDecoder(record, headerName(imageId)));
    if (type === SnapshotType.USER) names.unshift(name);
  }
  return names;
}
