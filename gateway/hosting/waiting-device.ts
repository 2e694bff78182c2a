import { systemError } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import type { BlockDevice, Completion, Range } from '../device.js';
import { DeviceWrapper } from '../devices/base.js';

/** A device to go on with, or the errno to fail with. */
type Outcome = BlockDevice | number;

/** Stands in for a device that is given up for a while. Requests wait, in their order, for what becomes of it. */
export class WaitingDevice extends DeviceWrapper {
  readonly #waiting: ((outcome: Outcome) => void)[] = [];
  #outcome: Outcome | undefined;

  settle(outcome: Outcome): void {
    this.#outcome ??= outcome;
    for (const resume of this.#waiting.splice(0)) resume(outcome);
  }

  #start(done: Completion, start: (device: BlockDevice) => void): void {
    const resume = (outcome: Outcome) => (typeof outcome === 'number' ? done.complete(outcome) : start(outcome));
    if (this.#outcome === undefined) this.#waiting.push(resume);
    else resume(this.#outcome);
  }

  #device(): Promise<BlockDevice> {
    return new Promise((resolve, reject) =>
      this.#start({ complete: (errno) => reject(systemError(errno, 'use a volume that was given up')) }, resolve),
    );
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    this.#start(done, (device) => device.read(offset, length, address, done));
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.#start(done, (device) => device.write(offset, length, address, done));
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.#start(done, (device) => device.zero(offset, length, flags, done));
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.#start(done, (device) => device.trim(offset, length, done));
  }

  override flush(done: Completion): void {
    this.#start(done, (device) => device.flush(done));
  }

  override prefetch(offset: number, length: number, done: Completion): void {
    this.#start(done, (device) => device.prefetch(offset, length, done));
  }

  override lend(): boolean {
    return false;
  }

  override async dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]> {
    return (await this.#device()).dataRanges(offset, length, maxRanges);
  }

  override async refresh(): Promise<void> {
    await (await this.#device()).refresh();
  }
}
