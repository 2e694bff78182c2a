/**
 * Where a live migration makes librbd misread. It copies an object's snapshots one after another, and meanwhile shows the
 * older ones as the newer. And a snapshot that was opened before the copy goes on looking for its data in the source.
 */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { RbdFeature } from '../../../native/librbd.js';
import { CephDecoder } from '../rebuilt/ceph-decoder.js';
import { cephResult } from './ceph-context.js';
import { openImage, withImage } from './open-image.js';
import type { RbdImage } from './rbd-image.js';
import { parentOf } from './rbd-kin.js';
import { allSnapshots } from './rbd-snapshots.js';

export const isMigrating = async (image: RbdImage) => ((await image.features()) & RbdFeature.MIGRATING) !== 0;

/** The image itself, or the ancestor, that cannot be read for now. */
async function findMisread(image: RbdImage): Promise<string | undefined> {
  if (await isMigrating(image)) return (await allSnapshots(image)).length > 0 ? image.label : undefined;
  const parent = await parentOf(image);
  return parent && withImage(openImage(image.pool.client, parent, 'unwatched'), findMisread);
}

export async function refuseIfMisread(image: RbdImage): Promise<void> {
  const migrating = await findMisread(image);
  if (migrating === undefined) return;
  const subject = migrating === image.label ? 'it' : `its ancestor ${migrating}`;
  throw new BlockgateError(
    Errno.ENOTSUP,
    `cannot open ${image.label}: ${subject} is in live migration and has snapshots, and librbd can then return wrong bytes`,
    'Finish that with `rbd migration execute` and `rbd migration commit`',
  );
}

/** Undefined if the header names no parent. */
async function parentLinkOf(image: RbdImage): Promise<Buffer | undefined> {
  const action = `find the parent of ${image.label}`;
  const object = `rbd_header.${image.ids.imageId}`;
  const { result, output } = await image.pool.callClass(image.caller(action), { object, method: 'rbd.parent_get' });
  // That the image is gone, or its client fenced, is for others to report.
  if (result === -Errno.ENOENT || result === -Errno.ESHUTDOWN) return undefined;
  cephResult(result, action);
  return new CephDecoder(output, object).struct().body.i64() < 0 ? undefined : output;
}

/**
 * A migration gives the clones of its image a new parent, and tells none that is open. Resolves to a function that says
 * so once it has happened.
 */
export async function followParent(image: RbdImage): Promise<() => Promise<string | undefined>> {
  const first = (await image.overlapBytes()) > 0 ? await parentLinkOf(image) : undefined;
  return async () => {
    const now = first && (await parentLinkOf(image));
    return first && now?.equals(first) === false ? `the parent of ${image.label} has been migrated` : undefined;
  };
}
