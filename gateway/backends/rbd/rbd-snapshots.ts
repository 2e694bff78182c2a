import { BlockgateError, Errno } from '../../../native/errors.js';
import { type Out, stringField } from '../../../native/ffi.js';
import { GroupSnapshot, librbdAdmin, SnapshotEntry, SnapshotType } from '../../../native/librbd-admin.js';
import { cephResult } from './ceph-context.js';
import { formatRbdName, type RbdImage } from './rbd-image.js';

/** Calls a lister that answers ERANGE, and the count that it needs, until the array is large enough. */
export async function listStructs(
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

export interface RbdSnapshot {
  id: number;
  name: string;
  sizeBytes: number;
}

const VERB = 'list the snapshots of';

/** Oldest first, with those that Ceph keeps for groups, mirrors and clones. */
export async function allSnapshots(image: RbdImage): Promise<RbdSnapshot[]> {
  const rbd = librbdAdmin();
  const { array, result, first } = await listStructs(SnapshotEntry.BYTES, `${VERB} ${image.label}`, (...args) =>
    image.call(VERB, rbd.listSnapshots, ...args),
  );
  const snapshots = first(result).map((entry) => ({
    id: Number(entry.readBigUInt64LE(SnapshotEntry.ID)),
    name: stringField(entry, SnapshotEntry.NAME),
    sizeBytes: Number(entry.readBigUInt64LE(SnapshotEntry.SIZE)),
  }));
  rbd.freeSnapshots(array);
  return snapshots.sort((a, b) => a.id - b.id);
}

/** A `SnapshotType`. */
export async function snapshotType(image: RbdImage, id: number): Promise<number> {
  const type: Out<number> = [0];
  await image.demand(VERB, librbdAdmin().snapshotType, id, type);
  return type[0];
}

/** The snapshots that are the image's parts of snapshots of a group. */
export async function groupSnapshots(
  image: RbdImage,
): Promise<(RbdSnapshot & { group: string; groupSnapshot: string })[]> {
  const rbd = librbdAdmin();
  const found = [];
  for (const snapshot of await allSnapshots(image)) {
    if ((await snapshotType(image, snapshot.id)) !== SnapshotType.GROUP) continue;
    const info = Buffer.alloc(GroupSnapshot.BYTES);
    await image.demand(VERB, rbd.groupSnapshot, snapshot.id, info, info.length);
    const names = {
      group: stringField(info, GroupSnapshot.GROUP),
      groupSnapshot: stringField(info, GroupSnapshot.NAME),
    };
    found.push({ ...snapshot, ...names });
    rbd.freeGroupSnapshot(info, info.length);
  }
  return found;
}

/** The id of a snapshot that a user made. */
export async function snapshotIdOf(image: RbdImage, name: string): Promise<number> {
  for (const { id } of (await allSnapshots(image)).filter((each) => each.name === name)) {
    if ((await snapshotType(image, id)) === SnapshotType.USER) return id;
  }
  const head = formatRbdName({ ...image.name, snapshot: undefined });
  const ofGroup = (await groupSnapshots(image).catch(() => [])).find((each) =>
    [each.name, each.groupSnapshot].includes(name),
  );
  if (ofGroup === undefined) {
    const remedy = `See what exists with \`blockgate snap list ${head}\``;
    throw new BlockgateError(Errno.ENOENT, `${head}@${name} does not exist`, remedy);
  }
  throw new BlockgateError(
    Errno.ENOENT,
    `${head}@${name} is not a snapshot of the image, but part of the group snapshot ${ofGroup.group}@${ofGroup.groupSnapshot}`,
    `Read it as ${head.replace('rbd:', 'rados:')}@${ofGroup.name}, and change it with \`rbd group snap\``,
  );
}
