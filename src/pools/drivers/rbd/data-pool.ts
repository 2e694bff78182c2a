/** An image may keep its data in another pool than its header, as it must to be erasure-coded. */
import { type CephPool, cephResult } from '../../../../gateway/backends/rbd/ceph-client.js';
import type { RbdImage } from '../../../../gateway/backends/rbd/rbd-image.js';
import { BlockgateError, Errno } from '../../../../native/errors.js';
import { stringIn } from '../../../../native/ffi.js';
import { librados } from '../../../../native/librados.js';
import { librbd } from '../../../../native/librbd.js';

const MAX_NAME_BYTES = 4096;

/** Undefined if it has none, or that has been removed. */
export async function dataPoolOf(image: RbdImage): Promise<string | undefined> {
  const poolId = await image.call('find the data pool of', librbd().dataPoolId);
  if (poolId < 0 || poolId === image.ids.poolId) return undefined;
  const [name, action] = [Buffer.alloc(MAX_NAME_BYTES), `find the data pool of ${image.label}`];
  const result = await image.caller(action)(librados().poolName, image.pool.client.handle, poolId, name, name.length);
  if (result === -Errno.ENOENT) return undefined;
  cephResult(result, action);
  return stringIn(name);
}

/** librbd would answer with a bare ENOENT, or take an empty name for none. */
export async function checkDataPool({ client }: CephPool, dataPool: string | undefined): Promise<void> {
  if (dataPool === '')
    throw new BlockgateError(Errno.EINVAL, 'the data pool has no name', 'Give --data-pool one, or leave it out');
  if (dataPool !== undefined) await (await client.openPool(dataPool)).close();
}

export function overwritesRemedy(dataPool: string): string {
  return `If ${dataPool} is erasure-coded, it needs \`ceph osd pool set ${dataPool} allow_ec_overwrites true\``;
}
