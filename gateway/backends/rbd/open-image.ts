/** From a name, or from the ids that it was resolved to, to an open image. */
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { Address, Out } from '../../../native/ffi.js';
import { librbd } from '../../../native/librbd.js';
import { Cleanup } from '../../cleanup.js';
import type { CephClient } from './ceph-client.js';
import { cephResult } from './ceph-context.js';
import { CephDecoder } from './ceph-decoder.js';
import { type CephPool, OSD_REMEDY } from './ceph-pool.js';
import { headerName, ID_PREFIX } from './object-names.js';
import { formatRbdName, isFormat1, type RbdIds, RbdImage, type RbdName } from './rbd-image.js';
import { snapshotIdOf } from './rbd-snapshots.js';

export interface RbdTarget extends RbdName {
  /** With these, the name serves only in messages. */
  ids?: RbdIds | undefined;
}

export type OpenMode =
  /** Needs no write caps and never takes the lock, but does not learn of later changes to the header. */
  | 'unwatched'
  /** On a full pool it opens, reads and frees, and fails what would add data. */
  | 'watched'
  /** On a full pool every change waits for room, as Ceph's clients usually do. */
  | 'serving';

/** However many ask for a stalled image, it takes only these few of its pool's threads. */
export function callsAbout(name: RbdName): BlockingCalls {
  const subject = `the OSD that holds ${formatRbdName({ ...name, snapshot: undefined })}`;
  return BlockingCalls.of(subject, { isOuter: true, limit: 2, remedy: OSD_REMEDY });
}

function absence(target: RbdTarget): BlockgateError {
  const pool = formatRbdName({ ...target, image: '', snapshot: undefined });
  const cause = `cannot open ${formatRbdName(target)}: ${target.image} ${target.ids === undefined ? 'does not exist' : 'has been removed'}`;
  return new BlockgateError(Errno.ENOENT, cause, `See what exists with \`blockgate vol list ${pool}/\``);
}

export function lostImage(name: RbdName, part: string): BlockgateError {
  const pool = formatRbdName({ ...name, image: '', snapshot: undefined });
  const cause = `cannot open ${formatRbdName(name)}: it has lost ${part}, unless it is just being made or removed`;
  return new BlockgateError(Errno.ENOENT, cause, `\`blockgate recover scan ${pool}/\` finds its data`);
}

/** librbd says of an image that has lost its header what it says of one that never was. */
async function explainAbsence(pool: CephPool, target: RbdTarget): Promise<BlockgateError> {
  if (target.ids !== undefined) return absence(target);
  const id = await pool.callClass(pool.charge, { object: ID_PREFIX + target.image, method: 'rbd.get_id' });
  if (id.result < 0) return absence(target);
  const object = headerName(new CephDecoder(id.output, ID_PREFIX + target.image).text());
  const { result } = await pool.callClass(pool.charge, { object, method: 'rbd.get_object_prefix' });
  return result === -Errno.ENOENT ? lostImage(target, 'its header') : absence(target);
}

async function openHead(client: CephClient, target: RbdTarget, mode: OpenMode): Promise<RbdImage> {
  const rbd = librbd();
  const { ids } = target;
  const isWatched = mode !== 'unwatched';
  const pool = await client.openPool(ids?.poolId ?? target.pool, target.namespace);
  if (mode === 'watched') pool.tryWhenFull();
  const out: Out<Address> = [0];
  const result = await (ids === undefined || isFormat1(ids)
    ? pool.charge(isWatched ? rbd.open : rbd.openReadOnly, pool.handle, target.image, out, null)
    : pool.charge(isWatched ? rbd.openById : rbd.openByIdReadOnly, pool.handle, ids.imageId, out, null));
  if (result === -Errno.ENOENT) throw await explainAbsence(pool, target).finally(() => pool.close());
  if (result < 0) await pool.close();
  cephResult(result, `open ${formatRbdName(target)}`, {
    [Errno.ENOSYS]:
      'It has a feature that this librbd lacks, or its metadata asks for a plugin such as the persistent write log, which Blockgate refuses anyway: see rbd_plugins in `rbd config image ls`',
  });
  return new RbdImage(out[0], pool, target, isWatched);
}

/** The image keeps the client open until it is closed. */
export function openImage(client: CephClient, target: RbdTarget, mode: OpenMode): Promise<RbdImage> {
  return Cleanup.onFailure(async (cleanup) => {
    const image = await callsAbout(target).promptly(
      `open ${formatRbdName(target)}`,
      () => openHead(client, target, mode),
      {
        discard: (late) => late.close(),
      },
    );
    cleanup.add(() => image.close());
    const { ids, snapshot } = target;
    image.ids.imageId = await image.readId();
    if (ids !== undefined && ids.imageId !== image.ids.imageId) throw absence(target);
    const snapshotId = ids?.snapshotId ?? (snapshot === undefined ? undefined : await snapshotIdOf(image, snapshot));
    if (snapshotId === undefined) return image;
    const result = await image.call('open', librbd().chooseSnapshot, snapshotId);
    if (result === -Errno.ENOENT) throw absence(target);
    cephResult(result, `open ${image.label}`);
    image.ids.snapshotId = snapshotId;
    return image;
  });
}

export async function withImage<Result>(
  opening: Promise<RbdImage>,
  use: (image: RbdImage) => Promise<Result>,
): Promise<Result> {
  const image = await opening;
  return use(image).finally(() => image.close());
}

/** What the name means now. `check` may refuse the image. */
export function resolveIds(
  client: CephClient,
  name: RbdName,
  check?: (head: RbdImage) => Promise<void>,
): Promise<RbdIds> {
  return withImage(openImage(client, { ...name, snapshot: undefined }, 'unwatched'), async (head) => {
    await check?.(head);
    return {
      ...head.ids,
      snapshotId: name.snapshot === undefined ? undefined : await snapshotIdOf(head, name.snapshot),
    };
  });
}
