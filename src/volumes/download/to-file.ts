/** A whole copy. It grows as FILE.partial, and becomes FILE only when it is complete and synced. */

import { link, rename } from 'node:fs/promises';
import { Cleanup } from '../../../gateway/cleanup.js';
import type { BlockDevice } from '../../../gateway/device.js';
import { flushDevice } from '../../../gateway/io/device-io.js';
import { log } from '../../../gateway/log.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { copyDevice } from '../../copy/copy-device.js';
import type { TransferOptions, TransferTotals } from '../../copy/transfer.js';
import { unlessStalled } from '../../copy/watched-device.js';
import { zeroData } from '../../copy/work.js';
import { onPath } from '../../host/paths.js';
import { PinnedFile } from '../../host/pinned-file.js';
import { formatSource, rebuiltSpecOf } from '../../sources/source.js';
import { formatSize } from '../../text/units.js';
import { rebuiltDeviceIn } from '../copy-source.js';
import { displace, refuseIfInUse, removeIfThere, SYNC_PATIENCE, statIfThere } from './files.js';
import { type Fingerprint, takeFingerprint } from './fingerprint.js';
import { FILE_GRAIN_BYTES, type Job, writingTo } from './job.js';
import { ResumeFile, type ResumeRecord } from './resume-file.js';

const CHECKPOINT_INTERVAL_MS = 2000;

export interface FileOptions {
  force?: boolean | undefined;
  resume?: boolean | undefined;
}

export function alreadyThere(path: string, remedy = 'Choose another name, or replace it with --force'): BlockgateError {
  return new BlockgateError(Errno.EEXIST, `${path} exists`, remedy);
}

/** Tells a file from one that later has its name. The number of its device may change with a reboot. */
const markOf = ({ stats }: PinnedFile) => `${stats.ino}:${stats.birthtimeNs}`;

export class FileDownload {
  readonly #partialPath: string;
  readonly #resumeFile: ResumeFile;
  readonly #damageMapPath: string | undefined;
  #fingerprint: Fingerprint | undefined;
  #isResumedPartFirm = true;

  constructor(
    private readonly job: Job,
    private readonly path: string,
    private readonly options: FileOptions,
  ) {
    this.#partialPath = `${path}.partial`;
    this.#resumeFile = new ResumeFile(path);
    this.#damageMapPath = rebuiltSpecOf(job.source)?.damageMapPath;
  }

  run(): Promise<TransferTotals & { resumedAt: number }> {
    return Cleanup.always(async (cleanup) => {
      this.#fingerprint = await takeFingerprint(this.job);
      const earlier = this.options.resume ? await this.#resumableRecord() : undefined;
      const partial = earlier === undefined ? await this.#createPartial() : await PinnedFile.open(this.#partialPath);
      cleanup.add(() => partial.close());
      if (earlier === undefined) await this.#startAfresh(partial);
      return writingTo(partial, async (target) => {
        const resumedAt = earlier === undefined ? 0 : await this.#rewind(partial, target, earlier);
        this.#isResumedPartFirm = resumedAt === 0 || earlier?.isFirm === true;
        // Without evidence all is copied again, but over what is there: the source may not last.
        const targetIsZero = earlier === undefined || resumedAt === earlier.syncedBytes;
        const totals = await this.#copy(partial, target, resumedAt, targetIsZero);
        await this.#publish(partial);
        return { ...totals, resumedAt };
      });
    });
  }

  #recordAt(syncedBytes: number): ResumeRecord {
    const { source, device, identity } = this.job;
    const rebuilt = rebuiltDeviceIn(device);
    return {
      source: formatSource(source),
      sizeBytes: device.sizeBytes,
      syncedBytes,
      fingerprint: this.#fingerprint?.(syncedBytes),
      identity: source.kind === 'volume' && source.pool.backend === 'zfs' ? identity : undefined,
      damageMap: this.#damageMapPath,
      isFirm: rebuilt && this.#isResumedPartFirm && !rebuilt.hasMetGuesses,
    };
  }

  /** The name of the resume file belongs to whichever download has the name of the partial one. */
  async #saveProgress(partial: PinnedFile, syncedBytes: number): Promise<void> {
    await partial.confirmName();
    await this.#resumeFile.write({ ...this.#recordAt(syncedBytes), partial: markOf(partial) });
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
    const isReplaced = record.identity !== undefined && record.identity !== now.identity;
    if (record.sizeBytes !== now.sizeBytes || isOutdated || (isReplaced && now.fingerprint))
      return `${now.source} has changed since`;
    return partialBytes === record.sizeBytes ? undefined : 'its size has been changed';
  }

  async #createPartial(): Promise<PinnedFile> {
    for (const path of [this.#partialPath, this.#resumeFile.path, this.#damageMapPath]) {
      if (path === undefined || (await statIfThere(path)) === undefined) continue;
      const isUnfinished = path === this.#partialPath && !this.options.resume;
      const remedy = isUnfinished ? 'Go on with that download with --resume, or start again with --force' : undefined;
      if (!this.options.force) throw alreadyThere(path, remedy);
      await refuseIfInUse(path);
    }
    const mode = (await statIfThere(this.path))?.mode;
    await removeIfThere(this.#partialPath);
    return PinnedFile.create(this.#partialPath, mode);
  }

  async #startAfresh(partial: PinnedFile): Promise<void> {
    try {
      await this.#saveProgress(partial, 0);
      await partial.resize(this.job.device.sizeBytes, SYNC_PATIENCE);
      if (this.#damageMapPath) await removeIfThere(this.#damageMapPath);
    } catch (error) {
      const isOursToRemove = errnoOf(error) !== Errno.ESTALE && errnoOf(error) !== Errno.ETIMEDOUT;
      if (isOursToRemove) await Promise.allSettled([removeIfThere(this.#partialPath), this.#resumeFile.remove()]);
      throw error;
    }
  }

  /** Drops what was never synced, and resolves to where copying goes on. */
  async #rewind(partial: PinnedFile, target: BlockDevice, earlier: ResumeRecord): Promise<number> {
    const { syncedBytes, fingerprint, source } = earlier;
    await zeroData(target, { offset: syncedBytes, length: target.sizeBytes - syncedBytes }, {});
    const isSameFile = (earlier.partial ?? markOf(partial)) === markOf(partial);
    if (isSameFile && fingerprint !== undefined && this.#fingerprint !== undefined) return syncedBytes;
    const doubt = isSameFile ? `${source} is unchanged` : `${this.#partialPath} is the file that was begun`;
    log.warn(`nothing shows that ${doubt}, so the first ${formatSize(syncedBytes)} are copied again`);
    return 0;
  }

  #copy(partial: PinnedFile, target: BlockDevice, start: number, targetIsZero: boolean): Promise<TransferTotals> {
    const { device, watch } = this.job;
    let position = start;
    let checkpointing: Promise<void> | undefined;
    let nextCheckpointMs = 0;
    const checkpoint = async () => {
      // Only what was written before the flush began is known to be synced by it.
      const syncedBytes = position;
      try {
        await unlessStalled([target], flushDevice(target));
        await this.#saveProgress(partial, syncedBytes);
      } catch (error) {
        log.warn(`the progress was not saved: ${messageOf(error)}`);
      }
      nextCheckpointMs = performance.now() + CHECKPOINT_INTERVAL_MS;
      checkpointing = undefined;
    };
    const copy = async (options: TransferOptions) => {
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
        // Writes to a removed file fail, and there is then nothing to resume.
        if (errnoOf(error) !== Errno.ETIMEDOUT) await partial.confirmName();
        await checkpoint();
        const remedy = `${formatSize(position)} are in ${this.#partialPath}: go on with --resume`;
        throw error instanceof BlockgateError ? new BlockgateError(error.errno, error.message, remedy) : error;
      } finally {
        await checkpointing;
      }
    };
    return watch(device.sizeBytes, copy, { syncedBytes: start, isFirm: this.#isResumedPartFirm });
  }

  async #publish(partial: PinnedFile): Promise<void> {
    const { path } = this;
    const refusal = () => alreadyThere(path, `The copy is in ${this.#partialPath}`);
    // The copy may have taken hours.
    if ((await statIfThere(path)) !== undefined)
      await (this.options.force ? refuseIfInUse(path) : Promise.reject(refusal()));
    await partial.confirmName();
    // Unlike renaming, linking never replaces a file that has appeared meanwhile. Not every filesystem can.
    const tryLink = () =>
      link(this.#partialPath, path).then(
        () => true,
        (error) => errnoOf(error) === Errno.EEXIST && Promise.reject(refusal()),
      );
    if (!this.options.force && (await onPath(path, `create ${path}`, tryLink))) {
      await removeIfThere(this.#partialPath);
    } else {
      await displace(path, `create ${path}`, () => rename(this.#partialPath, path));
    }
    await this.#resumeFile.remove();
  }
}
