import assert from 'node:assert/strict';
import { BaseDevice } from '#dist/gateway/devices/base.js';
import { bytesAt } from './memory.js';

const EIO = 5;
const memoryOf = (vector) =>
  Array.from({ length: vector.count }, (_, at) => bytesAt(vector.addressAt(at), vector.lengthAt(at)));

/**
 * A backend that does all that a real one may. It delays operations, carries them out in any order, and
 * completes them in another. It touches the caller's memory late. It fails, after doing part of a change or
 * filling a read with rubbish. And at a power cut it keeps, drops or tears each change that was not flushed.
 */
export class SimulatedDisk extends BaseDevice {
  readOnly = false;
  failureRate = 0;
  failures = 0;
  pending = [];
  #durable;
  #unsynced = [];
  #changeCount = 0;

  /** `cuts` are the offsets at which a change can tear. */
  constructor(random, initialBytes, cuts) {
    super();
    this.random = random;
    this.cuts = cuts;
    this.sizeBytes = initialBytes.length;
    this.live = Buffer.from(initialBytes);
    this.#durable = Buffer.from(initialBytes);
  }

  #submit(offset, length, done, carryOut) {
    if (offset < 0 || length <= 0 || offset + length > this.sizeBytes)
      assert.fail(`${length} bytes at ${offset} are outside the disk`);
    const fails = this.random.chance(this.failureRate);
    this.#later(() => {
      carryOut(fails);
      this.failures += Number(fails);
      this.#later(() => done.complete(fails ? EIO : 0));
    });
  }

  /** A few steps are passed over again and again, so that whole other requests overtake them. */
  #later(run) {
    this.pending.push({ run, passes: this.random.chance(0.1) ? this.random.below(100) : 0 });
  }

  step() {
    const at = this.random.below(this.pending.length);
    if (at < this.pending.length && this.pending[at].passes-- === 0) this.pending.splice(at, 1)[0].run();
  }

  #readInto(offset, length, targets, done) {
    this.#submit(offset, length, done, (fails) => {
      let at = offset;
      for (const target of targets()) {
        if (fails) target.fill(0xee);
        else this.live.copy(target, 0, at, at + target.length);
        at += target.length;
      }
    });
  }

  /** Copies a change to `target`, each piece between two cuts with the given probability. */
  #tear(target, { offset, bytes }, probability) {
    for (let cut = 0; cut + 1 < this.cuts.length; cut++) {
      const [start, end] = [Math.max(this.cuts[cut], offset), Math.min(this.cuts[cut + 1], offset + bytes.length)];
      if (start < end && this.random.chance(probability)) bytes.copy(target, start, start - offset, end - offset);
    }
  }

  #change(offset, length, bytesOf, done) {
    this.#submit(offset, length, done, (fails) => {
      if (fails) this.#tear(this.live, { offset, bytes: bytesOf() }, 0.5);
      else bytesOf().copy(this.live, offset);
      this.#unsynced.push({
        number: ++this.#changeCount,
        offset,
        bytes: Buffer.from(this.live.subarray(offset, offset + length)),
      });
    });
  }

  read(offset, length, address, done) {
    this.#readInto(offset, length, () => [bytesAt(address, length)], done);
  }

  readVector(offset, vector, done) {
    this.#readInto(offset, vector.totalBytes, () => memoryOf(vector), done);
  }

  write(offset, length, address, done) {
    this.#change(offset, length, () => bytesAt(address, length), done);
  }

  writeVector(offset, vector, done) {
    this.#change(offset, vector.totalBytes, () => Buffer.concat(memoryOf(vector)), done);
  }

  zero(offset, length, _flags, done) {
    this.#change(offset, length, () => Buffer.alloc(length), done);
  }

  trim(offset, length, done) {
    this.zero(offset, length, 0, done);
  }

  flush(done) {
    const lastCovered = this.#changeCount;
    this.#submit(0, this.sizeBytes, done, (fails) => {
      while (!fails && this.#unsynced[0]?.number <= lastCovered) {
        const { offset, bytes } = this.#unsynced.shift();
        bytes.copy(this.#durable, offset);
      }
    });
  }

  dataRanges(offset, length) {
    return new Promise((resolve) => {
      this.#later(() => {
        const cells = this.cuts.slice(1).map((end, cut) => ({ offset: this.cuts[cut], length: end - this.cuts[cut] }));
        const asked = cells.filter((cell) => cell.offset >= offset && cell.offset < offset + length);
        const ranges = asked.filter((cell) => this.live.subarray(cell.offset, cell.offset + cell.length).some(Boolean));
        this.#later(() => resolve(ranges));
      });
    });
  }

  /** What the disk could hold if the power failed now. It goes on running. */
  afterPowerCut() {
    const image = Buffer.from(this.#durable);
    for (const change of this.#unsynced) this.#tear(image, change, this.random.pick([0, 0, 0.5, 1]));
    return image;
  }
}
