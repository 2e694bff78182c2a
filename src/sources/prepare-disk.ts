/** From a source to something that a thread can open. */

import { type DeviceSpec, withBaseOfSpec } from '../../gateway/backends/open-device.js';
import type { BlockDevice } from '../../gateway/device.js';
import { openPool } from '../pools/drivers/open-pool.js';
import { type PreparedDisk, type PrepareOptions, usePrepared } from '../pools/prepared-disk.js';
import { warnOfContainer } from './raw-warnings.js';
import { type DiskSource, isFrozen } from './source.js';

async function prepareStack(source: DiskSource, options: PrepareOptions): Promise<PreparedDisk> {
  if (source.kind === 'volume') return openPool(source.pool).prepare(source, options);
  const { spec, inner } = source;
  if (inner === undefined || spec.kind !== 'layer') return { spec, release: async () => {} };
  const below = await prepareStack(inner, { ...options, readOnly: options.readOnly || isFrozen(source) });
  const keptStill = (base: DeviceSpec) => (base.kind === 'local' ? { ...base, mustNotChange: true } : base);
  return {
    spec: { ...spec, inner: source.isImage ? withBaseOfSpec(below.spec, keptStill) : below.spec },
    identity: below.identity,
    release: () => below.release(),
    diagnose: async () => below.diagnose?.(),
  };
}

export async function prepareDisk(source: DiskSource, options: PrepareOptions): Promise<PreparedDisk> {
  await warnOfContainer(source);
  return prepareStack(source, options);
}

/** Opens a disk on this thread, without a cache, for the duration of `use`. */
export async function withDevice<Result>(
  source: DiskSource,
  options: PrepareOptions,
  use: (device: BlockDevice) => Promise<Result>,
): Promise<Result> {
  return usePrepared(await prepareDisk(source, options), use);
}
