/**
 * Where a live migration makes librbd misread. It copies an object's snapshots one after another, and meanwhile shows the
 * older ones as the newer. And a snapshot that was opened before the copy goes on looking for its data in the source.
 */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { RbdFeature } from '../../../native/librbd.js';
import type { CephDecoder } from './ceph-decoder.js';
import type { RbdImage } from './rbd-image.js';
import { allSnapshots } from './rbd-snapshots.js';

export const isMigrating = async (image: RbdImage) => ((await image.features()) & RbdFeature.MIGRATING) !== 0;

const STATE_EXECUTED = 4;

/** `record` is Ceph's `MigrationSpec`. */
export function isExecuted(record: CephDecoder): boolean {
  const { body } = record.struct();
  body.take(1 + 8); // which side it is, and the other's pool
  for (let names = 0; names < 3; names++) body.text(); // the other's namespace, name and id
  body.list(() => body.take(8 + 8)); // the ids of the snapshots on both sides
  body.take(8 + 1 + 1); // the overlap, and whether to flatten and to mirror
  return body.u8() === STATE_EXECUTED;
}

/** `member` is `image` or an ancestor of it. Resolves to whether it is migrating nonetheless. */
export async function refuseIfMisread(member: RbdImage, image: RbdImage): Promise<boolean> {
  if (!(await isMigrating(member))) return false;
  if ((await allSnapshots(member)).length === 0) return true;
  const subject = member === image ? 'it' : `its ancestor ${member.label}`;
  throw new BlockgateError(
    Errno.ENOTSUP,
    `cannot open ${image.label}: ${subject} is in live migration and has snapshots, and librbd can then return wrong bytes`,
    'Finish that with `rbd migration execute` and `rbd migration commit`',
  );
}
