import { type LocalSpec, openLocal } from '../../../gateway/backends/local/open-local.js';
import type { EarlierRun } from '../../../gateway/backends/rebuilt/rebuilt-device.js';
import { Cleanup } from '../../../gateway/cleanup.js';
import type { BlockDevice } from '../../../gateway/device.js';
import { KIB } from '../../../native/memory.js';
import type { TransferOptions } from '../../copy/transfer.js';
import { useWatched } from '../../copy/watched-device.js';
import { PinnedFile } from '../../host/pinned-file.js';
import type { DiskSource } from '../../sources/source.js';

/** What every kind of download is given. */
export interface Job {
  source: DiskSource;
  device: BlockDevice;
  /** The identity of the volume that `device` reads, whatever `source` has come to mean. */
  identity: string | undefined;
  /** Runs a transfer of `totalBytes` with the options that stop it and show its progress. */
  watch<Result>(
    totalBytes: number,
    work: (options: TransferOptions) => Promise<Result>,
    earlier?: EarlierRun,
  ): Promise<Result>;
}

/** The usual block of a filesystem, whatever the size of a page. Where blocks are larger, a copy is less sparse. */
export const FILE_GRAIN_BYTES = 4 * KIB;

/** Opens a pinned file or block device as its only writer, for the duration of `use`. */
export async function writingTo<Result>(
  file: PinnedFile,
  use: (target: BlockDevice) => Promise<Result>,
): Promise<Result> {
  const spec: LocalSpec = { kind: 'local', path: file.path, heldFd: file.fd, readOnly: false };
  return useWatched(await openLocal(spec), spec, use, async () => {});
}

/** Like `writingTo`, for what `path` names. Rejects if it names something else by the end. */
export function withTarget<Result>(
  path: string,
  use: (target: BlockDevice, file: PinnedFile) => Promise<Result>,
): Promise<Result> {
  return Cleanup.always(async (cleanup) => {
    const file = await PinnedFile.open(path);
    cleanup.add(() => file.close());
    const result = await writingTo(file, (target) => use(target, file));
    await file.confirmName();
    return result;
  });
}
