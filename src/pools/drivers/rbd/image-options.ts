import { cephResult } from '../../../../gateway/backends/rbd/ceph-client.js';
import { BlockgateError, Errno } from '../../../../native/errors.js';
import type { Address, Out } from '../../../../native/ffi.js';
import { librbdAdmin, RbdOption } from '../../../../native/librbd-admin.js';
import { KIB, MIB } from '../../../../native/memory.js';
import type { CreateOptions } from '../../pool.js';

export type ImageOptions = [option: number, value: number | string | undefined][];

const DEFAULT_OBJECT_BYTES = 4 * MIB;

/** librbd answers every bad layout with a bare EINVAL, so the rules are checked here. */
export function layoutOptions({ objectBytes, stripeUnitBytes, stripeCount, dataPool }: CreateOptions): ImageOptions {
  const refusal = (cause: string, remedy: string) => new BlockgateError(Errno.EINVAL, cause, remedy);
  const unitBytes = objectBytes ?? DEFAULT_OBJECT_BYTES;
  if (!Number.isInteger(Math.log2(unitBytes)) || unitBytes < 4 * KIB || unitBytes > 32 * MIB) {
    throw refusal(`RBD has no objects of ${unitBytes} bytes`, 'Give --object-size a power of two from 4k to 32M');
  }
  if ((stripeUnitBytes === undefined) !== (stripeCount === undefined)) {
    throw refusal('striping takes a unit and a count', 'Give both --stripe-unit and --stripe-count');
  }
  if (stripeUnitBytes !== undefined && (stripeUnitBytes < 512 || unitBytes % stripeUnitBytes !== 0)) {
    const remedy = `Give --stripe-unit a power of two from 512 to the object size, ${unitBytes}`;
    throw refusal(`RBD has no stripe unit of ${stripeUnitBytes} bytes`, remedy);
  }
  return [
    [RbdOption.ORDER, objectBytes && Math.log2(objectBytes)],
    [RbdOption.STRIPE_UNIT, stripeUnitBytes],
    [RbdOption.STRIPE_COUNT, stripeCount],
    [RbdOption.DATA_POOL, dataPool],
  ];
}

/** Options without a value keep the cluster's default. */
export async function withImageOptions<Result>(
  options: ImageOptions,
  use: (handle: Address) => Promise<Result>,
): Promise<Result> {
  const rbd = librbdAdmin();
  const out: Out<Address> = [0];
  rbd.createOptions(out);
  try {
    for (const [option, value] of options) {
      if (value === undefined) continue;
      const result =
        typeof value === 'string' ? rbd.setTextOption(out[0], option, value) : rbd.setOption(out[0], option, value);
      cephResult(result, 'set an image option');
    }
    return await use(out[0]);
  } finally {
    rbd.freeOptions(out[0]);
  }
}
