import { setImmediate as nextTurn } from 'node:timers/promises';
import { Block } from '../../../native/arena.js';
import { Errno } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import { alignDown, ZEROES_BYTES } from '../../../native/memory.js';
import { type BlockDevice, type Completion, ZeroFlag } from '../../device.js';
import { BaseDevice } from '../../devices/base.js';
import { completeWith, writeZeroes } from '../../io/device-io.js';
import { splitRange } from '../../layout/split-range.js';
import type { Unlocked } from './unlock.js';

/** The plain text of a LUKS volume, in whole sectors. A hole decrypts to noise, so all of it counts as data. */
export class LuksDevice extends BaseDevice {
  override readonly readOnly: boolean;

  /** Closing it closes `inner`, and forgets the key. */
  constructor(
    readonly inner: BlockDevice,
    readonly unlocked: Unlocked,
  ) {
    super();
    this.readOnly = inner.readOnly;
  }

  get sizeBytes(): number {
    const { dataAt, dataBytes = Infinity, sectorBytes } = this.unlocked.layout;
    return alignDown(Math.max(0, Math.min(dataBytes, this.inner.sizeBytes - dataAt)), sectorBytes);
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    const { layout, cipher } = this.unlocked;
    this.inner.read(layout.dataAt + offset, length, address, {
      complete: (errno) => done.complete(errno || (cipher.decrypt(offset, length, address) ? 0 : Errno.EIO)),
    });
  }

  /** Not in place: the memory may be on loan from a cache, or be the shared zeroes. */
  override write(offset: number, length: number, address: Address, done: Completion): void {
    const { layout, cipher } = this.unlocked;
    const block = Block.take(length);
    const written = {
      complete(errno: number) {
        block.release();
        done.complete(errno);
      },
    };
    if (cipher.encrypt(offset, length, address, block.address))
      this.inner.write(layout.dataAt + offset, length, block.address, written);
    else written.complete(Errno.EIO);
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    if (flags & ZeroFlag.FAST_ONLY) done.complete(Errno.ENOTSUP);
    else completeWith(this.#encryptZeroes(offset, length), done);
  }

  async #encryptZeroes(offset: number, length: number): Promise<void> {
    for (const piece of splitRange({ offset, length }, ZEROES_BYTES)) {
      await writeZeroes(this, piece.offset, piece.length);
      // Writes that complete at once would otherwise keep all other work waiting.
      await nextTurn();
    }
  }

  /** As in dm-crypt by default: holes would show which parts of the disk are in use. */
  override trim(_offset: number, _length: number, done: Completion): void {
    done.complete(0);
  }

  override flush(done: Completion): void {
    this.inner.flush(done);
  }

  override prefetch(offset: number, length: number, done: Completion): void {
    this.inner.prefetch(this.unlocked.layout.dataAt + offset, length, done);
  }

  override refresh(): Promise<void> {
    return this.inner.refresh();
  }

  override close(): Promise<void> {
    return this.inner.close().finally(() => this.unlocked.forget());
  }
}
