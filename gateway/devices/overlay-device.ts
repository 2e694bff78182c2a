import { randomUUID } from 'node:crypto';
import { rm, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Countdown } from '../../cache/contracts.js';
import { errnoOf, systemError } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { type BlockDevice, type Borrower, type Completion, type Range, ZeroFlag } from '../device.js';
import { completed } from '../device-io.js';
import { clipRanges, mergeRanges } from '../ranges.js';
import { BaseDevice } from './base.js';
import { openLocal } from './local/open-local.js';
import { ChangedRanges } from './overlay-ranges.js';

/** An empty sparse file without a name, so that not even a crash leaves it behind. */
async function openScratchFile(sizeBytes: number): Promise<BlockDevice> {
  // Not /tmp, which is often in memory.
  const folder = process.env.TMPDIR || '/var/tmp';
  const path = join(folder, `blockgate-overlay-${randomUUID()}`);
  try {
    await writeFile(path, '', { flag: 'wx', mode: 0o600 });
    await truncate(path, sizeBytes);
    return await openLocal({ kind: 'local', path, readOnly: false });
  } catch (error) {
    const remedy = `Set TMPDIR to a folder that can hold a sparse file of ${sizeBytes} bytes`;
    throw systemError(errnoOf(error), `create the overlay in ${folder}`, remedy);
  } finally {
    await rm(path, { force: true }).catch(() => {});
  }
}

/**
 * A writable view of a device that is only ever read. Changes go to a temporary file, at their own offsets.
 * What has changed is known to the byte, so nothing is ever copied from the source.
 */
export class OverlayDevice extends BaseDevice {
  readonly sizeBytes: number;
  override readonly readOnly = false;
  readonly #source: BlockDevice;
  readonly #changes: BlockDevice;
  readonly #changed = new ChangedRanges();

  /** The source stays the caller's to close, after the overlay. */
  static async over(source: BlockDevice): Promise<OverlayDevice> {
    return new OverlayDevice(source, await openScratchFile(source.sizeBytes));
  }

  private constructor(source: BlockDevice, changes: BlockDevice) {
    super();
    this.sizeBytes = changes.sizeBytes;
    this.#source = source;
    this.#changes = changes;
  }

  #layerAt(offset: number): BlockDevice {
    return this.#changed.has(offset) ? this.#changes : this.#source;
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    return this.#changed.runEnd(offset) >= offset + length && this.#layerAt(offset).lend(offset, length, borrower);
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    const countdown = new Countdown(done);
    for (let at = offset, end = offset + length; at < end; ) {
      const runEnd = Math.min(this.#changed.runEnd(at), end);
      this.#layerAt(at).read(at, runEnd - at, address + (at - offset), countdown.add());
      at = runEnd;
    }
    countdown.complete(0);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.#changes.write(offset, length, address, this.#recording(offset, length, done));
  }

  /** Space that is thrown away is not worth provisioning. */
  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.#changes.zero(offset, length, flags & ZeroFlag.FAST_ONLY, this.#recording(offset, length, done));
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.#changes.trim(offset, length, this.#recording(offset, length, done));
  }

  /** Reads go to the source until the change has landed, and for good if it fails. */
  #recording(offset: number, length: number, done: Completion): Completion {
    return {
      complete: (errno) => {
        if (errno === 0) this.#changed.add(offset, length);
        done.complete(errno);
      },
    };
  }

  override async dataRanges(offset: number, length: number): Promise<Range[]> {
    const unchanged: Range[] = [];
    for (let at = offset, end = offset + length; at < end; at = this.#changed.runEnd(at)) {
      if (!this.#changed.has(at)) unchanged.push({ offset: at, length: Math.min(this.#changed.runEnd(at), end) - at });
    }
    const [inSource, inChanges] = await Promise.all([
      this.#source.dataRanges(offset, length),
      this.#changes.dataRanges(offset, length),
    ]);
    return mergeRanges(unchanged.flatMap((run) => clipRanges(inSource, run.offset, run.length)).concat(inChanges));
  }

  override prefetch(offset: number, length: number, done: Completion): void {
    this.#source.prefetch(offset, length, done);
  }

  override refresh(): Promise<void> {
    return this.#source.refresh();
  }

  /** Nothing here is meant to last, so nothing can be lost. */
  override async close(): Promise<void> {
    // Emptied first, or closing would write it all to the disk.
    await completed('empty the overlay', (done) => this.#changes.trim(0, this.sizeBytes, done)).catch(() => {});
    await this.#changes.close().catch(() => {});
  }
}
