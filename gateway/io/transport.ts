import { Block, withBlock } from '../../native/arena.js';
import { Errno, errnoOf } from '../../native/errors.js';
import { type Address, orErrno } from '../../native/ffi.js';
import type { IoVector } from '../../native/io-vector.js';
import { libc } from '../../native/libc.js';
import { MIB, setUint64LE } from '../../native/memory.js';
import { Chooser } from './chooser.js';
import { type LentFile, lentFiles } from './lent-files.js';

/** A non-blocking byte stream. Calls return a byte count or a negative errno; -EAGAIN means "wait for `fd`". */
export interface Transport {
  readonly fd: number;
  /** Input that was taken off the socket already, and that `fd` will therefore not signal. */
  readonly hasBufferedInput: boolean;
  /** Returns 0 at the end of the stream. */
  receive(address: Address, length: number): number;
  /** Whatever was not sent must come first in the next call. `hasMore` lets the kernel wait to fill a packet. */
  send(vector: IoVector, hasMore: boolean): number;
  /** Sends from one of `lentFiles`. Absent where payload must pass through this process. */
  sendFile?(ticket: number, offset: number, length: number): number;
  /** Ends the stream in both directions. The descriptor stays its owner's to close. */
  end(): void;
}

const MSG_NOSIGNAL = 0x4000;
const MSG_MORE = 0x8000;
const SHUT_RDWR = 2;
/** A `struct msghdr` that stays zero but for its vector, and behind it the offset for `sendfile`. */
const scratch = Block.take(64);
scratch.bytes.fill(0, 0, 64);
const [VECTOR_AT, VECTOR_COUNT_AT, FILE_OFFSET_AT] = [16, 24, 56];
/** One buffer for all connections, so that it stays in the processor's cache. */
const COPY_BYTES = MIB;
const copy = Block.take(COPY_BYTES);
const TRIAL_BYTES = 24 * MIB;
/** Copying costs this process more, so it has to be clearly faster. */
const COPY_ADVANTAGE = 1.15;
/** After a pause this long, the kernel may have dropped pages that were lent. */
const LOAN_FRESH_MS = 100;

export class SocketTransport implements Transport {
  readonly hasBufferedInput = false;
  /**
   * Between `sendfile` and sending a copy. The first is twice as fast, except where the client's own copy trips over it:
   * on AMD Zen 3, copying from page-aligned memory to a buffer that starts just past a page boundary, as those from
   * malloc do, is four times slower. A copy lies at another alignment.
   */
  readonly #chooser = new Chooser(TRIAL_BYTES, COPY_ADVANTAGE);
  #fileSentAtMs = 0;
  /** EAGAIN while dropped pages are being read again, and the error if that has failed. */
  #reloadErrno = 0;

  constructor(readonly fd: number) {}

  receive(address: Address, length: number): number {
    return orErrno(libc.recv(this.fd, address, length, 0));
  }

  send(vector: IoVector, hasMore: boolean): number {
    setUint64LE(scratch.view, VECTOR_AT, vector.address);
    scratch.view.setUint32(VECTOR_COUNT_AT, vector.count, true);
    return orErrno(libc.sendmsg(this.fd, scratch.address, hasMore ? MSG_NOSIGNAL | MSG_MORE : MSG_NOSIGNAL));
  }

  sendFile(ticket: number, offset: number, length: number): number {
    const file = lentFiles.get(ticket);
    if (file === undefined) return -Errno.EIO;
    const nowMs = performance.now();
    if (this.#reloadErrno === 0 && nowMs - this.#fileSentAtMs > LOAN_FRESH_MS && !file.isCached(offset, length)) {
      void this.#reload(file, offset, length);
    }
    if (this.#reloadErrno !== 0) return -this.#reloadErrno;
    this.#fileSentAtMs = nowMs;
    const { fd } = file;
    const result = this.#chooser.takesOtherWay
      ? this.#sendCopy(fd, offset, length)
      : this.#sendPages(fd, offset, length);
    if (result > 0) this.#chooser.record(result, nowMs);
    return result;
  }

  /** Sending would wait for the disk, on the loop. The connection asks again in every turn instead. */
  async #reload(file: LentFile, offset: number, length: number): Promise<void> {
    this.#reloadErrno = Errno.EAGAIN;
    this.#reloadErrno = await withBlock(length, ({ address }) => file.read(offset, length, address)).then(
      () => 0,
      errnoOf,
    );
    this.#fileSentAtMs = performance.now();
  }

  #sendPages(fd: number, offset: number, length: number): number {
    setUint64LE(scratch.view, FILE_OFFSET_AT, offset);
    return orErrno(libc.sendfile(this.fd, fd, scratch.address + FILE_OFFSET_AT, length));
  }

  #sendCopy(fd: number, offset: number, length: number): number {
    let sentBytes = 0;
    while (sentBytes < length) {
      const readBytes = orErrno(
        libc.pread(fd, copy.address, Math.min(COPY_BYTES, length - sentBytes), offset + sentBytes),
      );
      const flags = sentBytes + readBytes < length ? MSG_NOSIGNAL | MSG_MORE : MSG_NOSIGNAL;
      const result = readBytes > 0 ? orErrno(libc.send(this.fd, copy.address, readBytes, flags)) : readBytes;
      if (result <= 0) return sentBytes || result;
      sentBytes += result;
      if (result < readBytes) break;
    }
    return sentBytes;
  }

  end(): void {
    libc.shutdown(this.fd, SHUT_RDWR);
  }
}
