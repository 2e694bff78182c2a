/** Copies any source to a file, a block device or standard output. */

import type { Stats } from 'node:fs';
import { lstat, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import type { Account } from '../../../gateway/backends/rebuilt/survey.js';
import { BlockgateError, Errno } from '../../../native/errors.js';
import { copyDevice } from '../../copy/copy-device.js';
import type { TransferTotals } from '../../copy/transfer.js';
import { onPath } from '../../host/paths.js';
import type { DiskSource } from '../../sources/source.js';
import { baseOf } from '../../sources/source.js';
import { withCopySource } from '../copy-source.js';
import { refuseIfInUse, statIfThere } from './files.js';
import { downloadIncrement } from './increment.js';
import { type Job, withTarget } from './job.js';
import { alreadyThere, FileDownload, type FileOptions } from './to-file.js';
import { downloadToStandardOutput } from './to-stream.js';

export interface DownloadOptions extends FileOptions {
  /** The earlier snapshot that the file is a copy of. */
  from?: string | undefined;
  signal?: AbortSignal | undefined;
  /** Runs the part that copies, and may show how far that has come. */
  withProgress?<Result>(
    totalBytes: number,
    work: (onProgress: (doneBytes: number) => void) => Promise<Result>,
  ): Promise<Result>;
}

export interface DownloadResult extends TransferTotals, Partial<Account> {
  sizeBytes: number;
  /** How much an earlier run had copied. */
  resumedAt?: number;
}

type Method = (job: Job) => Promise<Omit<DownloadResult, 'sizeBytes'>>;

const invalid = (cause: string, remedy: string) => new BlockgateError(Errno.EINVAL, cause, remedy);

function refuseFileOptions({ resume, from }: DownloadOptions, target: string): void {
  if (resume || from !== undefined)
    throw invalid(`--resume and --from need a file, not ${target}`, 'Name one, or leave them out');
}

async function refuseOwnSource(stack: DiskSource, path: string, target: Stats): Promise<void> {
  const source = baseOf(stack);
  if (source.kind !== 'volume' || source.pool.backend !== 'dir') return;
  const own = await statIfThere(join(source.pool.path, source.volume));
  if (own?.dev === target.dev && own.ino === target.ino)
    throw invalid(`${path} is the source itself`, 'Choose another name');
}

function streamMethod(options: DownloadOptions): Method {
  refuseFileOptions(options, 'standard output');
  if (process.stdout.isTTY) throw invalid('standard output is a terminal', 'Redirect it, or name a file');
  return downloadToStandardOutput;
}

function blockDeviceMethod(path: string, { rdev }: Stats, options: DownloadOptions): Method {
  refuseFileOptions(options, 'a block device');
  if (!options.force) throw alreadyThere(path, 'Overwrite the device with --force');
  return ({ device, watch }) =>
    withTarget(path, async (target, { stats }) => {
      if (!stats.isBlockDevice() || Number(stats.rdev) !== rdev)
        throw new BlockgateError(Errno.ESTALE, `${path} has just been replaced`, 'Check what it is now');
      return watch(device.sizeBytes, (each) => copyDevice(device, target, { ...each, targetIsZero: false }));
    });
}

/** Refuses what it can before the source is opened, which may take long. */
async function chooseMethod(source: DiskSource, path: string, options: DownloadOptions): Promise<Method> {
  if (path === '-') return streamMethod(options);
  if (path === '' || path.endsWith('/'))
    throw invalid(`"${path}" is not the name of a file`, 'Name the file to create');
  const { from, force } = options;
  const target = await statIfThere(path);
  if (target === undefined) {
    if (from !== undefined)
      throw new BlockgateError(Errno.ENOENT, `there is no ${path} to update`, 'Leave out --from for a full copy');
    const findLink = () => lstat(path).catch(() => undefined);
    if (!force && (await onPath(path, `examine ${path}`, findLink))) throw alreadyThere(path);
    return (job) => new FileDownload(job, path, options).run();
  }
  await refuseOwnSource(source, path, target);
  if (target.isBlockDevice()) return blockDeviceMethod(path, target, options);
  if (!target.isFile())
    throw invalid(`${path} is neither a file nor a block device`, 'Name a file, or - for standard output');
  if (from === undefined && !force) throw alreadyThere(path);
  await refuseIfInUse(path);
  const realPath = await onPath(path, `examine ${path}`, () => realpath(path));
  return (job) =>
    from === undefined ? new FileDownload(job, realPath, options).run() : downloadIncrement(job, realPath, from);
}

/** `path` may be "-", for standard output. */
export async function download(source: DiskSource, path: string, options: DownloadOptions): Promise<DownloadResult> {
  const { signal, withProgress = (_totalBytes, work) => work(() => {}) } = options;
  const method = await chooseMethod(source, path, options);
  return withCopySource(source, async ({ device, identity, confirmUnchanged, account }) => {
    let evidence: Account | undefined;
    const watch: Job['watch'] = async (totalBytes, work, earlier) => {
      const result = await withProgress(totalBytes, (onProgress) => work({ onProgress, signal }));
      evidence = await account(earlier);
      await confirmUnchanged();
      return result;
    };
    return { sizeBytes: device.sizeBytes, ...(await method({ source, device, identity, watch })), ...evidence };
  });
}
