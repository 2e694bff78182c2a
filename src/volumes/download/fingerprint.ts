/** Evidence, cheaper than reading it again, that what a download has copied is still what its source holds. */
import { createHash } from 'node:crypto';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { type Image, openImage } from '../../../gateway/backends/rebuilt/image-chain.js';
import { objectCountOf } from '../../../gateway/backends/rebuilt/image-layer.js';
import { Stores } from '../../../gateway/backends/rebuilt/stores/stores.js';
import { offsetOf } from '../../../gateway/layout/striping.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { onPath } from '../../host/paths.js';
import { openPool } from '../../pools/drivers/open-pool.js';
import type { VolumeSource } from '../../pools/names.js';
import { objectSpecOf } from '../../sources/rebuilt-source.js';
import { rebuiltDeviceIn } from '../copy-source.js';
import type { Job } from './job.js';

/** A fact that changes whenever the bytes from `offset` on that it speaks for do. */
interface Mark {
  offset: number;
  fact: unknown;
}

/** Digests what is known of the source's first `length` bytes, as of when it was taken. */
export type Fingerprint = (length: number) => string;

async function marksOfImage({ objects, striping, parent, ...image }: Image): Promise<Mark[]> {
  const { place, snapshotId } = objects.store;
  const own: Mark[] = [{ offset: 0, fact: [objects.prefix, snapshotId, striping, parent?.overlapBytes] }];
  if (place.kind === 'folder' || snapshotId === undefined) {
    const count = objectCountOf({ objects, striping, ...image });
    for (const [objectNumber, facts] of await objects.census(0, count, count)) {
      own.push({ offset: offsetOf(striping, { objectNumber, objectOffset: 0 }), fact: [objectNumber, facts] });
    }
  }
  return parent && !(parent.image instanceof BlockgateError) ? own.concat(await marksOfImage(parent.image)) : own;
}

async function identityOfLocal({ pool, volume, snapshot }: VolumeSource): Promise<unknown> {
  if (pool.backend === 'dir') {
    const path = join(pool.path, volume);
    const stats = await onPath(path, `examine ${path}`, () => stat(path, { bigint: true }));
    return stats.isFile() ? [stats.ino, stats.mtimeNs, stats.ctimeNs].join() : undefined;
  }
  // LVM's snapshots can be written to.
  if (pool.backend !== 'zfs' || snapshot === undefined) return undefined;
  return (await openPool(pool).snapshots(volume)).find(({ name }) => name === snapshot)?.createdAt;
}

async function marksByName(source: VolumeSource): Promise<Mark[] | undefined> {
  const spec = objectSpecOf(source);
  if (spec !== undefined)
    return Stores.during(async (stores) => marksOfImage(await openImage(stores, spec.address, {})));
  const fact = await identityOfLocal(source);
  return fact === undefined ? undefined : [{ offset: 0, fact }];
}

async function marksOf({ source, device, identity }: Job): Promise<Mark[] | undefined> {
  const rebuilt = rebuiltDeviceIn(device);
  if (source.kind === 'derived') return rebuilt && marksOfImage(rebuilt.image);
  const marks = await marksByName(source);
  // They speak for what is being read only if the name still means that.
  return marks && (await openPool(source.pool).identify(source)) === identity ? marks : undefined;
}

/** Undefined for a source that can change without a trace, such as a block device. */
export async function takeFingerprint(job: Job): Promise<Fingerprint | undefined> {
  const marks = await marksOf(job).catch((error) => {
    if (errnoOf(error) === Errno.ETIMEDOUT) throw error;
    log.debug(`no fingerprint: ${messageOf(error)}`);
  });
  if (!marks) return undefined;
  return (length) => {
    const hash = createHash('sha256');
    for (const { offset, fact } of marks) if (offset < length) hash.update(JSON.stringify(fact));
    return hash.digest('hex');
  };
}
