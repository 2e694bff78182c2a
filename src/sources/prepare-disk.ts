/** From a source to something that a thread can open. */

import type { Passphrases } from '../../gateway/backends/luks/passphrases.js';
import { type DeviceSpec, withBaseOfSpec } from '../../gateway/backends/open-device.js';
import { Cleanup } from '../../gateway/cleanup.js';
import type { BlockDevice } from '../../gateway/device.js';
import { openPool } from '../pools/drivers/open-pool.js';
import { type PreparedDisk, type PrepareOptions, usePrepared } from '../pools/prepared-disk.js';
import { warnOfContainer } from './raw-warnings.js';
import { headOf } from './snapshots.js';
import { type DerivedSource, type DiskSource, formatSource, isFrozen } from './source.js';

const keptStill = (base: DeviceSpec) => (base.kind === 'local' ? { ...base, mustNotChange: true } : base);

async function passphrasesFor(source: DerivedSource, cleanup: Cleanup): Promise<Passphrases | undefined> {
  if (source.keyFiles === undefined) return undefined;
  const { passphrasesIn, withTyped } = await import('./luks/key-sources.js');
  const passphrases = await passphrasesIn(source.keyFiles, cleanup);
  // Its snapshots most likely have the same one.
  return source.keyFiles.length > 0 ? passphrases : withTyped(passphrases, formatSource(headOf(source)));
}

async function prepareStack(source: DiskSource, options: PrepareOptions): Promise<PreparedDisk> {
  if (source.kind === 'volume') return openPool(source.pool).prepare(source, options);
  const { spec, inner = [], others = [] } = source;
  if (spec.kind !== 'layer') return { spec, release: async () => {} };
  const readOnly = options.readOnly || isFrozen(source);
  return Cleanup.onFailure(async (cleanup) => {
    const passphrases = await passphrasesFor(source, cleanup);
    const below: PreparedDisk[] = [];
    for (const each of [inner, others].flat()) {
      const prepared = await prepareStack(each, { ...options, readOnly });
      cleanup.add(() => prepared.release());
      below.push(prepared);
    }
    const specs = below.map((each) => (source.isImage ? withBaseOfSpec(each.spec, keptStill) : each.spec));
    return {
      spec: { ...spec, label: source.text, readOnly, passphrases, inner: specs[0], others: specs.slice(1) },
      identity: below[0]?.identity,
      release: () => cleanup.run(),
      diagnose: async () => below[0]?.diagnose?.(),
    };
  });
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
