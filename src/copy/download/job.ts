import { Cleanup } from '../../../gateway/cleanup.js';
import type { BlockDevice } from '../../../gateway/device.js';
import { openLocal } from '../../../gateway/devices/local/open-local.js';
import { PAGE_BYTES } from '../../../native/memory.js';
import type { DiskSource } from '../../source.js';
import type { TransferOptions } from '../transfer.js';

/** What every kind of download is given. */
export interface Job {
  source: DiskSource;
  device: BlockDevice;
  /** The identity of the volume that `device` reads, whatever `source` has come to mean. */
  identity: string | undefined;
  /** Runs a transfer of `totalBytes` with the options that stop it and show its progress. */
  watch<Result>(totalBytes: number, work: (options: TransferOptions) => Promise<Result>): Promise<Result>;
}

/** A filesystem can leave out any block of this size. */
export const FILE_GRAIN_BYTES = PAGE_BYTES;

/** Opens a file or block device as its only writer, for the duration of `use`. */
export function withTarget<Result>(path: string, use: (target: BlockDevice) => Promise<Result>): Promise<Result> {
  return Cleanup.always(async (cleanup) => {
    const target = await openLocal({ kind: 'local', path, readOnly: false });
    cleanup.add(() => target.close());
    return use(target);
  });
}
