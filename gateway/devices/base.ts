import { Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import type { BlockDevice, Borrower, Completion, Range } from '../device.js';

/** A read-only device with no fast paths. A backend needs only a size and `read`, and overrides what else it can do. */
export abstract class BaseDevice implements BlockDevice {
  abstract readonly sizeBytes: number;
  readonly readOnly: boolean = true;

  abstract read(offset: number, length: number, address: Address, done: Completion): void;

  write(_offset: number, _length: number, _address: Address, done: Completion): void {
    done.complete(Errno.EROFS);
  }

  zero(_offset: number, _length: number, _flags: number, done: Completion): void {
    done.complete(Errno.EROFS);
  }

  trim(_offset: number, _length: number, done: Completion): void {
    done.complete(Errno.EROFS);
  }

  flush(done: Completion): void {
    done.complete(0);
  }

  async dataRanges(offset: number, length: number, _maxRanges?: number): Promise<Range[]> {
    return [{ offset, length }];
  }

  lend(_offset: number, _length: number, _borrower: Borrower): boolean {
    return false;
  }

  prefetch(_offset: number, _length: number, done: Completion): void {
    done.complete(0);
  }

  async refresh(): Promise<void> {}

  async close(): Promise<void> {}
}

/** Passes everything on to `inner`. A wrapper overrides what it changes. */
export class DeviceWrapper implements BlockDevice {
  protected readonly inner: BlockDevice;

  constructor(inner: BlockDevice) {
    this.inner = inner;
  }

  get sizeBytes(): number {
    return this.inner.sizeBytes;
  }

  get readOnly(): boolean {
    return this.inner.readOnly;
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    this.inner.read(offset, length, address, done);
  }

  write(offset: number, length: number, address: Address, done: Completion): void {
    this.inner.write(offset, length, address, done);
  }

  zero(offset: number, length: number, flags: number, done: Completion): void {
    this.inner.zero(offset, length, flags, done);
  }

  trim(offset: number, length: number, done: Completion): void {
    this.inner.trim(offset, length, done);
  }

  flush(done: Completion): void {
    this.inner.flush(done);
  }

  dataRanges(offset: number, length: number, maxRanges?: number): Promise<Range[]> {
    return this.inner.dataRanges(offset, length, maxRanges);
  }

  lend(offset: number, length: number, borrower: Borrower): boolean {
    return this.inner.lend(offset, length, borrower);
  }

  prefetch(offset: number, length: number, done: Completion): void {
    this.inner.prefetch(offset, length, done);
  }

  refresh(): Promise<void> {
    return this.inner.refresh();
  }

  close(): Promise<void> {
    return this.inner.close();
  }
}
