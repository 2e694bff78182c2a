/** From a source to something that a thread can open. */

import type { BlockDevice } from '../gateway/device.js';
import { type Attachment, type AttachOptions, useAttachment } from './pools/attachment.js';
import { openPool } from './pools/open-pool.js';
import { warnOfContainer } from './raw-warnings.js';
import { rebuiltDeviceSpec } from './recovery/rebuilt-source.js';
import type { DiskSource } from './source.js';

export type { Attachment, AttachOptions };

export async function attach(source: DiskSource, options: AttachOptions): Promise<Attachment> {
  await warnOfContainer(source);
  if (source.kind === 'volume') return openPool(source.pool).attach(source, options);
  return { spec: await rebuiltDeviceSpec(source), release: async () => {} };
}

/** Opens a disk on this thread, without a cache, for the duration of `use`. */
export async function withDevice<Result>(
  source: DiskSource,
  options: AttachOptions,
  use: (device: BlockDevice) => Promise<Result>,
): Promise<Result> {
  return useAttachment(await attach(source, options), use);
}
