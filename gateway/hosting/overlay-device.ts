import { randomUUID } from 'node:crypto';
import { open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Countdown } from '../../cache/contracts.js';
import { BlockingCalls } from '../../native/blocking-calls.js';
import { errnoOf, systemError } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { openLocal } from '../backends/local/open-local.js';
import { type BlockDevice, type Borrower, type Completion, type Range, ZeroFlag } from '../device.js';
import { BaseDevice } from '../devices/base.js';
import { clipRanges, mergeRanges } from '../ranges.js';
import { ChangedRanges } from './overlay-ranges.js';

/** An empty sparse file without a name, so that not even a crash leaves it behind. */
async function createScratchFile(folder: string, sizeBytes: number): Promise<BlockDevice> {
  const path = join(folder, `blockgate-overlay-${randomUUID()}`);
  const file = await open(path, 'wx', 0o600);
  try {
    await rm(path);
    await file.truncate(sizeBytes);
    return await openLocal({ kind: 'local', path, heldFd: file.fd, readOnly: false, isScratch: true });
  } finally {
    await file.close();
  }
}

function openScratchFile(sizeBytes: number): Promise<BlockDevice> {
  // Not /tmp, which is often in memory.
  const folder = process.env.TMPDIR || '/var/tmp';
  const action = `create the overlay in ${folder}`;
  const remedy = `Set TMPDIR to a folder that can hold a sparse file of ${sizeBytes} bytes`;
  return BlockingCalls.of(`the folder for overlays, ${folder},`).promptly(
    action,
    () =>
      createScratchFile(folder, sizeBytes).catch((error) =>
        Promise.reject(systemError(errnoOf(error), action, remedy)),
      ),
    { discard: (device) => device.close() },
  );
}

/**
 * A writable view of a device that is only ever read. Changes go to a temporary file, at their own offsets.
 * What has changed is known to the byte, so nothing is ever copied from the source.
 */
export class OverlayDevice extends BaseDevice {
  readonly sizeBytes: number;
  override readonly readOnly = false;
  readonly #source: BlockDevice;
  readonly changes: BlockDevice;
  readonly changed = new ChangedRanges();
  #changeCount = 0;

  /** The source stays the caller's to close, after the overlay. With `fd`, it shares the temporary file of another. */
  static async over(source: BlockDevice, fd?: number): Promise<OverlayDevice> {
    if (fd === undefined) return new OverlayDevice(source, await openScratchFile(source.sizeBytes));
    const file = { path: 'an overlay', heldFd: fd, claimFd: fd };
    return new OverlayDevice(source, await openLocal({ kind: 'local', ...file, readOnly: false, isScratch: true }));
  }

  private constructor(source: BlockDevice, changes: BlockDevice) {
    super();
    this.sizeBytes = changes.sizeBytes;
    this.#source = source;
    this.changes = changes;
  }

  #layerAt(offset: number): BlockDevice {
    return this.changed.has(offset) ? this.changes : this.#source;
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    return this.changed.runEnd(offset) >= offset + length && this.#layerAt(offset).lend(offset, length, borrower);
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    const countdown = new Countdown(done);
    for (let at = offset, end = offset + length; at < end; ) {
      const runEnd = Math.min(this.changed.runEnd(at), end);
      this.#layerAt(at).read(at, runEnd - at, address + (at - offset), countdown.add());
      at = runEnd;
    }
    countdown.complete(0);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.changes.write(offset, length, address, this.#recording(offset, length, done));
  }

  /** Space that is thrown away is not worth provisioning. */
  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.changes.zero(offset, length, flags & ZeroFlag.FAST_ONLY, this.#recording(offset, length, done));
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.changes.trim(offset, length, this.#recording(offset, length, done));
  }

  /** Reads go to the source until the change has landed, and for good if it fails. */
  #recording(offset: number, length: number, done: Completion): Completion {
    return {
      complete: (errno) => {
        this.#changeCount++;
        if (errno === 0) this.changed.add(offset, length);
        done.complete(errno);
      },
    };
  }

  override async dataRanges(offset: number, length: number, maxRanges = Infinity): Promise<Range[]> {
    const end = offset + length;
    let ranges: Range[] = [];
    let at = offset;
    while (at < end && ranges.length <= maxRanges) {
      const known = await this.#mapFrom(at, end, maxRanges);
      ranges = mergeRanges(ranges.concat(known.ranges));
      at = known.end;
    }
    return mergeRanges([...ranges, { offset: at, length: end - at }]);
  }

  /** Maps as far as both layers have really looked. */
  async #mapFrom(offset: number, wantedEnd: number, maxRanges: number): Promise<{ ranges: Range[]; end: number }> {
    const changeCount = this.#changeCount;
    const [inSource, inChanges] = await Promise.all([
      this.#source.dataRanges(offset, wantedEnd - offset, maxRanges),
      this.changes.dataRanges(offset, wantedEnd - offset, maxRanges),
    ]);
    // A write that has landed meanwhile may be missing from its layer's answer, and must not hide the old data.
    const isOvertaken = this.#changeCount !== changeCount;
    const lookedUpTo = (found: Range[]) => (found.length > maxRanges ? (found.at(-1) as Range).offset : wantedEnd);
    const end = Math.min(lookedUpTo(inSource), lookedUpTo(inChanges));
    const ranges: Range[] = [];
    for (let at = offset; at < end; at = this.changed.runEnd(at)) {
      const isChanged = this.changed.has(at);
      const runBytes = Math.min(this.changed.runEnd(at), end) - at;
      if (isChanged) for (const range of clipRanges(inChanges, at, runBytes)) ranges.push(range);
      if (!isChanged || isOvertaken) for (const range of clipRanges(inSource, at, runBytes)) ranges.push(range);
    }
    return { ranges, end };
  }

  override prefetch(offset: number, length: number, done: Completion): void {
    this.#source.prefetch(offset, length, done);
  }

  override refresh(): Promise<void> {
    return this.#source.refresh();
  }

  /** Nothing here is meant to last, so nothing can be lost. */
  override async close(): Promise<void> {
    await this.changes.close().catch(() => {});
  }
}
