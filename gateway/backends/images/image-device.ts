import { setImmediate as nextTurn } from 'node:timers/promises';
import { Countdown } from '../../../cache/contracts.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { type Address, viewOf } from '../../../native/ffi.js';
import { Cleanup } from '../../cleanup.js';
import type { BlockDevice, Borrower, Completion, Range } from '../../device.js';
import { BaseDevice } from '../../devices/base.js';
import { reactor } from '../../io/reactor.js';
import { log } from '../../log.js';
import { DataRangeList } from '../../ranges.js';
import type { Chain } from './chain.js';
import type { Container } from './container.js';
import type { DiskMap, ImageFacts, Run } from './disk-map.js';

/** Bounds the memory of one answer to `dataRanges`. */
const MAX_RANGES = 65536;
/** Tables in the kernel's cache arrive at once, so a long map must give way of its own accord. */
const STEPS_PER_TURN = 1024;
/** A program that copies would have a reason logged for every block. */
const MAX_LOGGED_REASONS = 10;

export interface OpenedImage {
  containers: Container[];
  map: DiskMap;
  /** Shows wherever the map says so. It may be shorter than the disk. */
  parent: BlockDevice | undefined;
  chain: Chain;
  facts: ImageFacts;
}

/** The disk inside a container of any format. Closing it closes its containers and the parent. */
export class ImageDevice extends BaseDevice {
  readonly sizeBytes: number;
  readonly #loggedReasons = new Set<string>();
  /** Once the container has changed, nothing that is known of it holds. */
  #loss: BlockgateError | undefined;

  constructor(readonly image: OpenedImage) {
    super();
    this.sizeBytes = image.map.sizeBytes;
  }

  #runAt(offset: number, maxBytes: number, askedAtMs: number): Run | Promise<void> {
    if (this.#loss !== undefined) throw this.#loss;
    return this.image.map.runAt(offset, maxBytes, askedAtMs);
  }

  #noteLoss(error: unknown): void {
    if (this.#loss !== undefined || !(error instanceof BlockgateError) || error.errno !== Errno.ESTALE) return;
    this.#loss = error;
    this.image.chain.context.onLost?.(error);
  }

  /** A completion has no room for the reason, so the log gets it. */
  #fail(error: unknown, done: Completion): void {
    const reason = messageOf(error);
    this.#noteLoss(error);
    if (this.#loggedReasons.size < MAX_LOGGED_REASONS && !this.#loggedReasons.has(reason)) {
      this.#loggedReasons.add(reason);
      log.warn(reason);
    }
    done.complete(errnoOf(error) === Errno.ETIMEDOUT ? Errno.ETIMEDOUT : Errno.EIO);
  }

  #parentBytes(offset: number, length: number): number {
    return Math.max(0, Math.min(length, (this.image.parent?.sizeBytes ?? 0) - offset));
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    this.#readFrom(offset, offset + length, address, new Countdown(done), performance.now());
  }

  #readFrom(start: number, end: number, address: Address, countdown: Countdown, askedAtMs: number): void {
    for (let at = start; at < end; ) {
      const target = address + (at - start);
      let run: Run | Promise<void>;
      try {
        run = this.#runAt(at, end - at, askedAtMs);
      } catch (error) {
        run = Promise.reject(error);
      }
      if (run instanceof Promise) {
        reactor.yieldToNode();
        run.then(
          () => this.#readFrom(at, end, target, countdown, askedAtMs),
          (error) => this.#fail(error, countdown),
        );
        return;
      }
      this.#readRun(run, at, target, countdown);
      at += run.length;
    }
    countdown.complete(0);
  }

  #readRun(run: Run, offset: number, address: Address, countdown: Countdown): void {
    const { parent } = this.image;
    if (run.kind === 'data' || run.kind === 'flat') {
      run.device.read(run.position, run.length, address, countdown.add());
    } else if (run.kind === 'packed') {
      this.#readPacked(run, address, countdown.add());
    } else {
      const parentBytes = run.kind === 'parent' ? this.#parentBytes(offset, run.length) : 0;
      if (parentBytes > 0) parent?.read(offset, parentBytes, address, countdown.add());
      if (parentBytes < run.length) viewOf(address + parentBytes, run.length - parentBytes).fill(0);
    }
  }

  #readPacked({ pack, skipBytes, length }: Run & { kind: 'packed' }, address: Address, done: Completion): void {
    const { unpacker } = this.image.chain;
    const deliver = (bytes: Buffer | undefined) => {
      bytes?.copy(viewOf(address, length), 0, skipBytes, skipBytes + length);
      done.complete(0);
    };
    const unpacked = length === pack.maxBytes ? unpacker.unpackWhole(pack, address) : unpacker.unpack(pack);
    if (unpacked instanceof Promise) {
      reactor.yieldToNode();
      unpacked.then(deliver, (error) => this.#fail(error, done));
    } else {
      deliver(unpacked);
    }
  }

  /** Whatever is in the way, `read` meets it again and reports it. */
  #knownRunAt(offset: number, length: number): Run | undefined {
    try {
      const run = this.#runAt(offset, length, performance.now());
      if (!(run instanceof Promise)) return run;
      run.catch(() => {});
    } catch {}
    return undefined;
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    const run = this.#knownRunAt(offset, length);
    if (run?.length !== length) return false;
    if (run.kind === 'data' || run.kind === 'flat') return run.device.lend(run.position, length, borrower);
    const isInParent = run.kind === 'parent' && this.#parentBytes(offset, length) === length;
    return isInParent && this.image.parent?.lend(offset, length, borrower) === true;
  }

  async *#runsOf({ offset, length }: Range): AsyncGenerator<[offset: number, run: Run]> {
    const askedAtMs = performance.now();
    for (let at = offset, step = 1; at < offset + length; step++) {
      reactor.yieldToNode();
      if (step % STEPS_PER_TURN === 0) await nextTurn();
      const run = this.#runAt(at, offset + length - at, askedAtMs);
      if (run instanceof Promise) {
        await run;
      } else {
        yield [at, run];
        at += run.length;
      }
    }
  }

  async #dataIn(run: Run, offset: number, maxRanges: number): Promise<Range[]> {
    if (run.kind === 'zero') return [];
    if (run.kind === 'flat') {
      const ranges = await run.device.dataRanges(run.position, run.length, maxRanges);
      return ranges.map((range) => ({ offset: range.offset - run.position + offset, length: range.length }));
    }
    if (run.kind !== 'parent') return [{ offset, length: run.length }];
    const parentBytes = this.#parentBytes(offset, run.length);
    return parentBytes === 0 ? [] : (this.image.parent as BlockDevice).dataRanges(offset, parentBytes, maxRanges);
  }

  async #dataRanges(window: Range, limit: number): Promise<Range[]> {
    const list = new DataRangeList(window, limit);
    for await (const [at, run] of this.#runsOf(window)) {
      // One more, since the parent's first range may only continue the last one here.
      const found = await this.#dataIn(run, at, limit - list.ranges.length + 1);
      if (!found.every((range) => list.add(range))) break;
    }
    return list.ranges;
  }

  override dataRanges(offset: number, length: number, maxRanges = MAX_RANGES): Promise<Range[]> {
    return this.#dataRanges({ offset, length }, Math.min(maxRanges, MAX_RANGES)).catch((error) => {
      this.#noteLoss(error);
      throw error;
    });
  }

  override async refresh(): Promise<void> {
    if (this.#loss !== undefined) throw this.#loss;
    for (const { device } of this.image.containers) await device.refresh();
    await this.image.parent?.refresh();
  }

  override close(): Promise<void> {
    const cleanup = new Cleanup();
    cleanup.add(() => this.image.parent?.close());
    for (const { device } of this.image.containers) cleanup.add(() => device.close());
    return cleanup.run();
  }
}
