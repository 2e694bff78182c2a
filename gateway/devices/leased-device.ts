import type { Backing } from '../../cache/contracts.js';
import type { Address } from '../../native/ffi.js';
import type { IoVector } from '../../native/io-vector.js';
import { alignDown, MIB } from '../../native/memory.js';
import type { BlockDevice, Completion, Range } from '../device.js';
import { DeviceWrapper } from './base.js';
import type { Lease } from './lease.js';

/** librbd sends all objects of a request at once, so huge discards go in pieces. */
const CLEAR_PIECE_BYTES = 256 * MIB;

class ConfirmedRead implements Completion {
  constructor(
    private readonly lease: Lease,
    private readonly done: Completion,
  ) {}

  complete(errno: number): void {
    if (errno === 0 && this.lease.isValid()) this.done.complete(0);
    else if (errno === 0) this.lease.whenConfirmed(this.done.complete.bind(this.done));
    else this.done.complete(errno);
  }
}

/**
 * Lies directly on the storage, so that all passes through it, a cache's own write-back and read-ahead too.
 * No change is sent on a lease that has run out, and nothing that was read counts until the lease is known to have held.
 */
export class LeasedDevice extends DeviceWrapper implements Backing {
  constructor(
    protected override readonly inner: BlockDevice & Backing,
    private readonly lease: Lease,
  ) {
    super(inner);
  }

  override lend(): boolean {
    return false;
  }

  override read(offset: number, length: number, address: Address, done: Completion): void {
    this.inner.read(offset, length, address, new ConfirmedRead(this.lease, done));
  }

  readVector(offset: number, vector: IoVector, done: Completion): void {
    this.inner.readVector(offset, vector, new ConfirmedRead(this.lease, done));
  }

  override async dataRanges(offset: number, length: number): Promise<Range[]> {
    const ranges = await this.inner.dataRanges(offset, length);
    await this.lease.confirmed('map the volume');
    return ranges;
  }

  #whenAllowed(done: Completion, send: () => void): void {
    this.lease.whenChangeAllowed((errno) => (errno === 0 ? send() : done.complete(errno)));
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    if (this.lease.allowsChange()) this.inner.write(offset, length, address, done);
    else this.#whenAllowed(done, this.inner.write.bind(this.inner, offset, length, address, done));
  }

  writeVector(offset: number, vector: IoVector, done: Completion): void {
    this.#whenAllowed(done, () => this.inner.writeVector(offset, vector, done));
  }

  override flush(done: Completion): void {
    if (this.readOnly) done.complete(0);
    else this.#whenAllowed(done, () => this.inner.flush(done));
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    this.#inPieces(offset, offset + length, done, (at, bytes, zeroed) => this.inner.zero(at, bytes, flags, zeroed));
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.#inPieces(offset, offset + length, done, (at, bytes, trimmed) => this.inner.trim(at, bytes, trimmed));
  }

  #inPieces(
    at: number,
    end: number,
    done: Completion,
    clear: (at: number, bytes: number, done: Completion) => void,
  ): void {
    const pieceEnd = Math.min(alignDown(at, CLEAR_PIECE_BYTES) + CLEAR_PIECE_BYTES, end);
    const complete = (errno: number) =>
      errno === 0 && pieceEnd < end ? this.#inPieces(pieceEnd, end, done, clear) : done.complete(errno);
    this.#whenAllowed(done, () => clear(at, pieceEnd - at, { complete }));
  }

  override close(): Promise<void> {
    this.lease.end();
    return this.inner.close();
  }
}
