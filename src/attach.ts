/** From a source to something that a thread can open. */
import { join } from 'node:path';
import { Cleanup } from '../gateway/cleanup.js';
import type { BlockDevice } from '../gateway/device.js';
import { type DeviceSpec, openDevice } from '../gateway/devices/open-device.js';
import type { Fencing } from '../gateway/devices/rbd/exclusive-lock.js';
import { BlockgateError, Errno } from '../native/errors.js';
import { rebuiltDeviceSpec } from './recovery/rebuilt-source.js';
import type { DiskSource } from './source.js';

export interface AttachOptions {
  /** Snapshots and rebuilt images are read-only whatever this says. */
  readOnly: boolean;
  direct?: boolean | undefined;
  fencing?: Fencing | undefined;
}

/** A volume made ready for opening, such as an activated LV. */
export interface Attachment {
  spec: DeviceSpec;
  /** Puts things back as they were. Call it after the device is closed. */
  release(): Promise<void>;
}

export async function attach(source: DiskSource, options: AttachOptions): Promise<Attachment> {
  const release = async () => {};
  if (source.kind === 'rebuilt') return { spec: await rebuiltDeviceSpec(source), release };
  const { pool, volume, snapshot } = source;
  const { readOnly, direct, fencing } = options;
  if (pool.backend === 'dir')
    return { spec: { kind: 'local', path: join(pool.path, volume), readOnly, direct }, release };
  if (pool.backend !== 'rbd') throw new BlockgateError(Errno.ENOTSUP, `${pool.backend}: sources are not supported`);
  return { spec: { kind: 'rbd', ...pool, image: volume, snapshot, readOnly, fencing }, release };
}

/** Opens a disk on this thread, without a cache, for the duration of `use`. */
export function withDevice<Result>(
  source: DiskSource,
  options: AttachOptions,
  use: (device: BlockDevice) => Promise<Result>,
): Promise<Result> {
  return Cleanup.always(async (cleanup) => {
    const attachment = await attach(source, options);
    cleanup.add(() => attachment.release());
    const device = await openDevice(attachment.spec);
    cleanup.add(() => device.close());
    return use(device);
  });
}
