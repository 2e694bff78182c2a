import { Countdown } from '../../../cache/contracts.js';
import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import { type Address, viewOf } from '../../../native/ffi.js';
import type { BlockDevice, Completion, Range } from '../../device.js';
import { BaseDevice } from '../../devices/base.js';
import { completed, completeWith } from '../../io/device-io.js';
import { log } from '../../log.js';
import { DataRangeList, mergeRanges } from '../../ranges.js';
import { corruptThinMetadata } from './thin-btree.js';
import type { Commit, Run, ThinPool } from './thin-pool.js';

/** Bounds the memory of one answer to `dataRanges`. */
const MAX_RANGES = 65536;

export interface ThinVolume {
  /** For the log. */
  label: string;
  id: number;
  sizeBytes: number;
  /** Shows wherever the volume has no chunk. It may be shorter than the volume. */
  origin: BlockDevice | undefined;
}

/** A thin volume or thin snapshot, read straight from its pool. */
export class ThinDevice extends BaseDevice {
  readonly sizeBytes: number;
  #hasLoggedFailure = false;

  static async open(pool: ThinPool, volume: ThinVolume): Promise<ThinDevice> {
    return new ThinDevice(pool, volume, await pool.withinOneCommit((commit) => commit.birthOf(volume.id)));
  }

  private constructor(
    private readonly pool: ThinPool,
    private readonly volume: ThinVolume,
    private readonly birth: string,
  ) {
    super();
    this.sizeBytes = volume.sizeBytes;
  }

  async *#runsOf(commit: Commit, range: Range): AsyncGenerator<Run[]> {
    const { id } = this.volume;
    if ((await commit.birthOf(id)) !== this.birth)
      throw new BlockgateError(Errno.ESTALE, 'it has been removed, and another has its place');
    yield* commit.runsOf(id, range);
  }

  #originBytes(offset: number, length: number): number {
    return Math.max(0, Math.min(length, (this.volume.origin?.sizeBytes ?? 0) - offset));
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    const reading = this.pool.withinOneCommit((commit) => this.#read(commit, { offset, length }, address));
    completeWith(
      reading.catch((error) => this.#fail(error)),
      done,
    );
  }

  /** A completion has no room for the reason, and a program that copies would have it logged for every block. */
  #fail(error: unknown): never {
    if (!this.#hasLoggedFailure) log.warn(`the thin volume ${this.volume.label} cannot be read: ${messageOf(error)}`);
    this.#hasLoggedFailure = true;
    throw new BlockgateError(Errno.EIO, messageOf(error));
  }

  async #read(commit: Commit, range: Range, address: Address): Promise<void> {
    const { data } = this.pool;
    const runs: Run[] = [];
    for await (const some of this.#runsOf(commit, range)) runs.push(...some);
    if (runs.some(({ dataOffset, length }) => length > data.sizeBytes - dataOffset))
      throw corruptThinMetadata('a chunk lies outside the pool');
    await completed(`read ${range.length} bytes at ${range.offset}`, (done) => {
      const countdown = new Countdown(done);
      const addressOf = (offset: number) => address + (offset - range.offset);
      const readGap = (start: number, end: number) => {
        const originEnd = start + this.#originBytes(start, end - start);
        if (originEnd > start) this.volume.origin?.read(start, originEnd - start, addressOf(start), countdown.add());
        if (end > originEnd) viewOf(addressOf(originEnd), end - originEnd).fill(0);
      };
      let at = range.offset;
      for (const { offset, length, dataOffset } of runs) {
        readGap(at, offset);
        data.read(dataOffset, length, addressOf(offset), countdown.add());
        at = offset + length;
      }
      readGap(at, range.offset + range.length);
      countdown.complete(0);
    });
  }

  override async dataRanges(offset: number, length: number, maxRanges = MAX_RANGES): Promise<Range[]> {
    const limit = Math.min(maxRanges, MAX_RANGES);
    // To a caller that copies, a map that cannot be had says: read it, and get the error where it belongs.
    const mapped = await this.pool
      .withinOneCommit((commit) => this.#mappedRanges(commit, { offset, length }, limit))
      .catch((error) => (error instanceof BlockgateError ? [{ offset, length }] : Promise.reject(error)));
    const originBytes = this.#originBytes(offset, length);
    const inOrigin = originBytes > 0 ? await this.volume.origin?.dataRanges(offset, originBytes, limit) : undefined;
    return mergeRanges([...mapped, ...(inOrigin ?? [])]);
  }

  async #mappedRanges(commit: Commit, range: Range, limit: number): Promise<Range[]> {
    const list = new DataRangeList(range, limit);
    for await (const runs of this.#runsOf(commit, range)) if (!runs.every((run) => list.add(run))) break;
    return list.ranges;
  }
}
