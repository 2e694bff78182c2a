import type { Address } from '../../native/ffi.js';
import { isAllZero, PAGE_BYTES } from '../../native/memory.js';
import type { Completion } from '../device.js';
import { DeviceWrapper } from './base.js';

/** Turns writes of nothing but zeroes into zeroing, which frees the space where the backend can. */
export class ZeroDetector extends DeviceWrapper {
  override write(offset: number, length: number, address: Address, done: Completion): void {
    if (length >= PAGE_BYTES && isAllZero(address, length)) this.inner.zero(offset, length, 0, done);
    else this.inner.write(offset, length, address, done);
  }
}
