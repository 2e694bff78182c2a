import { Block } from '../../native/arena.js';
import { orErrno } from '../../native/ffi.js';
import { IoVector } from '../../native/io-vector.js';
import { libc } from '../../native/libc.js';
import { libcFuse } from '../../native/libc-fuse.js';
import { KIB } from '../../native/memory.js';
import type { ReadPieces } from '../read-pieces.js';
import { IO_HEADER_BYTES, MAX_IO_BYTES, REPLY_HEADER_BYTES, REQUEST_HEADER_BYTES } from './protocol.js';
import { SplicePipe } from './splice-pipe.js';

/** A shorter write is copied, so that it does not tie up a buffer made for the longest. */
const MIN_UNCOPIED_BYTES = 256 * KIB;
const WRITE_REPLY_BYTES = 8;

/** The number that the kernel gave a request, in two halves. */
export interface RequestId {
  readonly uniqueLow: number;
  readonly uniqueHigh: number;
}

/**
 * One /dev/fuse descriptor: a request per read, a reply per write. Writing never blocks, and fails only if the
 * kernel has given up on the request. After `close`, replies are dropped.
 */
export class KernelLink {
  readonly #fd: number;
  readonly #header = Block.take(IO_HEADER_BYTES);
  /** Apart from the header, so that the data of a write is aligned to a page. */
  #payload = Block.take(MAX_IO_BYTES);
  readonly #reply = Block.take(REPLY_HEADER_BYTES + WRITE_REPLY_BYTES);
  readonly #vector = IoVector.take();
  readonly #pipe = new SplicePipe();
  readonly #awaited = new Map<number, { id: RequestId; onAnswered(): void }>();
  #isOpen = true;
  /** Requests read since the kernel last had none. */
  #burstRequests = 0;
  #lastBurstRequests = 0;
  /** The start of the latest request. */
  readonly header = this.#header.view;

  constructor(fd: number) {
    this.#fd = fd;
  }

  get maxSplicedBytes(): number {
    return this.#pipe.maxReadBytes;
  }

  /** Reads one request. Returns its length or a negative errno. */
  receive(): number {
    const vector = this.#vector.clear().push(this.#header.address, IO_HEADER_BYTES);
    vector.push(this.#payload.address, MAX_IO_BYTES);
    const result = orErrno(libcFuse().readv(this.#fd, vector.address, vector.count));
    if (result < 0 && this.#burstRequests > 0) this.#lastBurstRequests = this.#burstRequests;
    this.#burstRequests = result < 0 ? 0 : this.#burstRequests + 1;
    return result;
  }

  /** Whether requests come several at a time. */
  get isBusy(): boolean {
    return this.#burstRequests > 1 || this.#lastBurstRequests > 1;
  }

  /** A copy of what follows the header of the latest request, which has `length` bytes in all. */
  copyBody(length: number): Buffer {
    const pieces = [this.#header.bytes.subarray(REQUEST_HEADER_BYTES, IO_HEADER_BYTES), this.#payload.bytes];
    return Buffer.concat(pieces, length - REQUEST_HEADER_BYTES);
  }

  /** The data of the latest request, a write. The caller releases it. */
  takeData(length: number): Block {
    const payload = this.#payload;
    if (length >= MIN_UNCOPIED_BYTES) {
      this.#payload = Block.take(MAX_IO_BYTES);
      return payload;
    }
    const copy = Block.take(length);
    libc.memcpy(copy.address, payload.address, length);
    return copy;
  }

  untilAnswered(id: RequestId): Promise<void> {
    return new Promise((onAnswered) => this.#awaited.set(id.uniqueLow, { id, onAnswered }));
  }

  /** Fails the requests that `untilAnswered` was called for. The kernel ignores their later replies. */
  failAwaited(errno: number): void {
    for (const { id } of this.#awaited.values()) this.replyStatus(id, errno);
  }

  #beginReply(id: RequestId, errno: number, bodyBytes: number): IoVector {
    if (this.#awaited.size > 0) {
      this.#awaited.get(id.uniqueLow)?.onAnswered();
      this.#awaited.delete(id.uniqueLow);
    }
    const { view, address } = this.#reply;
    view.setUint32(0, REPLY_HEADER_BYTES + bodyBytes, true);
    view.setInt32(4, -errno, true);
    view.setInt32(8, id.uniqueLow, true);
    view.setInt32(12, id.uniqueHigh, true);
    return this.#vector.clear().push(address, REPLY_HEADER_BYTES);
  }

  #send(vector: IoVector): void {
    libc.writev(this.#fd, vector.address, vector.count);
  }

  /** A failure, or with 0 a success that has no body. */
  replyStatus(id: RequestId, errno: number): void {
    if (this.#isOpen) this.#send(this.#beginReply(id, errno, 0));
  }

  replyBytes(id: RequestId, body: Buffer): void {
    if (!this.#isOpen) return;
    const block = Block.take(body.length);
    body.copy(block.bytes);
    this.#send(this.#beginReply(id, 0, body.length).push(block.address, body.length));
    block.release();
  }

  replyWritten(id: RequestId, length: number): void {
    if (!this.#isOpen) return;
    const { view, address } = this.#reply;
    view.setUint32(REPLY_HEADER_BYTES, length, true);
    view.setUint32(REPLY_HEADER_BYTES + 4, 0, true);
    this.#send(this.#beginReply(id, 0, WRITE_REPLY_BYTES).push(address + REPLY_HEADER_BYTES, WRITE_REPLY_BYTES));
  }

  /** False if the pieces are a file that did not give all its bytes. The request is then still to be answered. */
  replyData(id: RequestId, pieces: ReadPieces, length: number): boolean {
    if (!this.#isOpen) return true;
    const vector = this.#beginReply(id, 0, length);
    if (pieces.fileFd >= 0) return this.#pipe.send(this.#fd, vector, pieces.fileFd, pieces.fileOffset, length);
    for (let index = 0; index < pieces.count; index++) {
      vector.push(pieces.addresses[index] as number, pieces.lengths[index] as number);
    }
    this.#send(vector);
    return true;
  }

  /** The descriptor stays its owner's to close. */
  close(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    this.#pipe.close();
    for (const owned of [this.#header, this.#payload, this.#reply, this.#vector]) owned.release();
  }
}
