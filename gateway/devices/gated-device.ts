import { Errno, systemError } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import type { BlockDevice, Borrower, Completion, Range } from '../device.js';
import { reactor } from '../io/reactor.js';
import { DeviceWrapper } from './base.js';

/** Knows whether what a device believes about its volume is still true. */
export interface Gate {
  /** Cheap: it is asked for every request. */
  isOpen(): boolean;
  /** Calls back with 0 once the request may run, or with the errno that fails it. */
  whenOpen(resume: (errno: number) => void): void;
  close(closeDevice: () => Promise<void>): Promise<void>;
}

/** Holds requests while the gate is shut. The volume may shrink meanwhile, so ranges are checked again. */
export class GatedDevice extends DeviceWrapper {
  readonly #gate: Gate;

  constructor(inner: BlockDevice, gate: Gate) {
    super(inner);
    this.#gate = gate;
  }

  #mayRun(offset: number, length: number): boolean {
    return this.#gate.isOpen() && length <= this.inner.sizeBytes - offset;
  }

  #runWhenOpen(offset: number, length: number, done: Completion, run: () => void): void {
    this.#gate.whenOpen((errno) => {
      if (errno === 0 && length <= this.inner.sizeBytes - offset) run();
      else done.complete(errno || Errno.EINVAL);
    });
  }

  override lend(offset: number, length: number, borrower: Borrower): boolean {
    return this.#mayRun(offset, length) && this.inner.lend(offset, length, borrower);
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#mayRun(offset, length)) this.inner.read(offset, length, address, done);
    else this.#runWhenOpen(offset, length, done, this.inner.read.bind(this.inner, offset, length, address, done));
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    if (this.#mayRun(offset, length)) this.inner.write(offset, length, address, done);
    else this.#runWhenOpen(offset, length, done, this.inner.write.bind(this.inner, offset, length, address, done));
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.#runWhenOpen(offset, length, done, () => this.inner.zero(offset, length, flags, done));
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.#runWhenOpen(offset, length, done, () => this.inner.trim(offset, length, done));
  }

  override prefetch(offset: number, length: number, done: Completion): void {
    this.#runWhenOpen(offset, length, done, () => this.inner.prefetch(offset, length, done));
  }

  override flush(done: Completion): void {
    this.#runWhenOpen(0, 0, done, () => this.inner.flush(done));
  }

  override dataRanges(offset: number, length: number): Promise<Range[]> {
    return this.#pass(offset, length).then(() => this.inner.dataRanges(offset, length));
  }

  override refresh(): Promise<void> {
    return this.#pass(0, 0);
  }

  #pass(offset: number, length: number): Promise<void> {
    reactor.yieldToNode();
    return new Promise((resolve, reject) => {
      const complete = (errno: number) => reject(systemError(errno, 'use the volume'));
      this.#runWhenOpen(offset, length, { complete }, resolve);
    });
  }

  override close(): Promise<void> {
    return this.#gate.close(() => this.inner.close());
  }
}
