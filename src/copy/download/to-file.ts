/** A whole copy. It grows as FILE.partial, and becomes FILE only when it is complete and synced. */
import { link, open, rename, rm } from 'node:fs/promises';
import type { BlockDevice } from '../../../gateway/device.js';
import { completed, flushDevice } from '../../../gateway/device-io.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { formatSource } from '../../source.js';
import { formatSize } from '../../units.js';
import { copyDevice } from '../copy-device.js';
import type { TransferTotals } from '../transfer.js';
import { failTo, refuseIfInUse, statIfThere } from './files.js';
import { type Fingerprint, takeFingerprint } from './fingerprint.js';
import { FILE_GRAIN_BYTES, type Job, withTarget } from './job.js';
import { ResumeFile, type ResumeRecord } from './resume-file.js';

const CHECKPOINT_INTERVAL_MS = 2000;

export interface FileOptions {
  force?: boolean | undefined;
  resume?: boolean | undefined;
}

export function alreadyThere(path: string, remedy = 'Choose another name, or replace it with --force'): BlockgateError {
  return new BlockgateError(Errno.EEXIST, `${path} exists`, remedy);
}

export class FileDownload {
  readonly #partialPath: string;
  readonly #resumeFile: ResumeFile;
  readonly #damageMapPath: string | undefined;
  #fingerprint: Fingerprint | undefined;

  constructor(
    private readonly job: Job,
    private readonly path: string,
    private readonly options: FileOptions,
  ) {
    this.#partialPath = `${path}.partial`;
    this.#resumeFile = new ResumeFile(path);
    this.#damageMapPath = job.source.kind === 'rebuilt' ? job.source.spec.damageMapPath : undefined;
  }

  async run(): Promise<TransferTotals & { resumedAt: number }> {
    this.#fingerprint = await takeFingerprint(this.job.source, this.job.device);
    const earlier = this.options.resume ? await this.#resumableRecord() : undefined;
    if (earlier === undefined) await this.#startAfresh();
    return withTarget(this.#partialPath, async (target) => {
      const resumedAt = earlier === undefined ? 0 : await this.#rewind(target, earlier);
      // Without a fingerprint all is copied again, but over what is there: the source may not last.
      const targetIsZero = earlier === undefined || resumedAt === earlier.syncedBytes;
      const totals = await this.#copy(target, resumedAt, targetIsZero);
      await this.#publish();
      return { ...totals, resumedAt };
    });
  }

  #recordAt(syncedBytes: number): ResumeRecord {
    const { source, device } = this.job;
    return {
      source: formatSource(source),
      sizeBytes: device.sizeBytes,
      syncedBytes,
      fingerprint: this.#fingerprint?.(syncedBytes),
      damageMap: this.#damageMapPath,
    };
  }

  /** Undefined if there is nothing to resume. */
  async #resumableRecord(): Promise<ResumeRecord | undefined> {
    const partial = await statIfThere(this.#partialPath);
    const record = partial && (await this.#resumeFile.read());
    if (partial === undefined || record === undefined) return undefined;
    if (record.damageMap !== undefined && record.damageMap !== this.#damageMapPath) {
      const remedy = `Go on with --damage-map ${record.damageMap}`;
      throw new BlockgateError(Errno.EINVAL, `${this.#partialPath} was begun with --salvage`, remedy);
    }
    const obstacle = this.#obstacleTo(record, partial.size);
    if (obstacle === undefined) return record;
    const cause = `cannot resume ${this.#partialPath}: ${obstacle}`;
    if (!this.options.force) throw new BlockgateError(Errno.ESTALE, cause, 'Start again with --force');
    log.warn(`${cause}. Starting again`);
    return undefined;
  }

  #obstacleTo(record: ResumeRecord, partialBytes: number): string | undefined {
    const now = this.#recordAt(record.syncedBytes);
    if (record.source !== now.source || record.from !== undefined) return `it is a copy of ${record.source}`;
    const isOutdated = record.fingerprint && now.fingerprint && record.fingerprint !== now.fingerprint;
    if (record.sizeBytes !== now.sizeBytes || isOutdated) return `${now.source} has changed since`;
    return partialBytes === record.sizeBytes ? undefined : 'its size has been changed';
  }

  async #startAfresh(): Promise<void> {
    for (const path of [this.#partialPath, this.#resumeFile.path, this.#damageMapPath]) {
      if (path === undefined || (await statIfThere(path)) === undefined) continue;
      const isUnfinished = path === this.#partialPath && !this.options.resume;
      const remedy = isUnfinished ? 'Go on with that download with --resume, or start again with --force' : undefined;
      if (!this.options.force) throw alreadyThere(path, remedy);
      await refuseIfInUse(path);
    }
    const mode = (await statIfThere(this.path))?.mode;
    await rm(this.#partialPath, { force: true }).catch(failTo(`remove ${this.#partialPath}`));
    const partial = await open(this.#partialPath, 'wx', mode).catch(failTo(`create ${this.#partialPath}`));
    try {
      await this.#resumeFile.write(this.#recordAt(0));
      await partial
        .truncate(this.job.device.sizeBytes)
        .catch(failTo(`make a file of ${this.job.device.sizeBytes} bytes`));
      if (this.#damageMapPath)
        await rm(this.#damageMapPath, { force: true }).catch(failTo(`remove ${this.#damageMapPath}`));
    } catch (error) {
      await Promise.allSettled([rm(this.#partialPath), this.#resumeFile.remove()]);
      throw error;
    } finally {
      await partial.close();
    }
  }

  /** Drops what was never synced, and resolves to where copying goes on. */
  async #rewind(target: BlockDevice, { syncedBytes, fingerprint, source }: ResumeRecord): Promise<number> {
    const unsyncedBytes = target.sizeBytes - syncedBytes;
    if (unsyncedBytes > 0)
      await completed(`clear ${this.#partialPath}`, (done) => target.zero(syncedBytes, unsyncedBytes, 0, done));
    if (fingerprint !== undefined && this.#fingerprint !== undefined) return syncedBytes;
    log.warn(`nothing shows that ${source} is unchanged, so its first ${formatSize(syncedBytes)} are copied again`);
    return 0;
  }

  #copy(target: BlockDevice, start: number, targetIsZero: boolean): Promise<TransferTotals> {
    const { device, watch } = this.job;
    let position = start;
    let checkpointing: Promise<void> | undefined;
    let nextCheckpointMs = 0;
    const checkpoint = async () => {
      // Only what was written before the flush began is known to be synced by it.
      const syncedBytes = position;
      try {
        await flushDevice(target);
        await this.#resumeFile.write(this.#recordAt(syncedBytes));
      } catch (error) {
        log.warn(`the progress was not saved: ${messageOf(error)}`);
      }
      nextCheckpointMs = performance.now() + CHECKPOINT_INTERVAL_MS;
      checkpointing = undefined;
    };
    return watch(device.sizeBytes, async (options) => {
      const onProgress = (_doneBytes: number, reached: number) => {
        position = reached;
        options.onProgress?.(reached, reached);
        if (performance.now() >= nextCheckpointMs) checkpointing ??= checkpoint();
      };
      const ranges = [{ offset: start, length: device.sizeBytes - start }];
      try {
        return await copyDevice(device, target, {
          ...options,
          onProgress,
          ranges,
          targetIsZero,
          grainBytes: FILE_GRAIN_BYTES,
        });
      } catch (error) {
        await checkpointing;
        await checkpoint();
        const remedy = `${formatSize(position)} are in ${this.#partialPath}: go on with --resume`;
        throw error instanceof BlockgateError ? new BlockgateError(error.errno, error.message, remedy) : error;
      } finally {
        await checkpointing;
      }
    });
  }

  async #publish(): Promise<void> {
    // Unlike renaming, linking never replaces a file that has appeared meanwhile. Not every filesystem can.
    const isLinked =
      !this.options.force &&
      (await link(this.#partialPath, this.path).then(
        () => true,
        (error) =>
          errnoOf(error) === Errno.EEXIST &&
          Promise.reject(alreadyThere(this.path, `The copy is in ${this.#partialPath}`)),
      ));
    await (isLinked ? rm(this.#partialPath) : rename(this.#partialPath, this.path)).catch(
      failTo(`create ${this.path}`),
    );
    await this.#resumeFile.remove();
  }
}
