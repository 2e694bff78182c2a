import { BaseDevice } from '#dist/gateway/devices/base.js';
import { viewOf } from '#dist/native/ffi.js';

/** A device over a Buffer, which insists that its callers stay inside it. */
export class BufferDevice extends BaseDevice {
  readOnly = false;

  constructor(bytes) {
    super();
    this.bytes = bytes;
    this.sizeBytes = bytes.length;
  }

  #range(offset, length) {
    if (!(Number.isInteger(offset) && offset >= 0 && length > 0 && offset + length <= this.sizeBytes)) {
      throw new RangeError(`${length} bytes at ${offset} are outside the device`);
    }
    return this.bytes.subarray(offset, offset + length);
  }

  read(offset, length, address, done) {
    viewOf(address, length).set(this.#range(offset, length));
    done.complete(0);
  }

  write(offset, length, address, done) {
    this.#range(offset, length).set(viewOf(address, length));
    done.complete(0);
  }

  zero(offset, length, _flags, done) {
    this.#range(offset, length).fill(0);
    done.complete(0);
  }
}
