import { Block, withBlock } from '../../native/arena.js';
import { Errno, systemError } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { IoVector } from '../../native/io-vector.js';
import { libc } from '../../native/libc.js';
import { PAGE_BYTES } from '../../native/memory.js';
import { lentFiles } from './lent-files.js';
import type { Transport } from './transport.js';

/** Released once everything queued before it has been sent, or never will be. */
export interface Releasable {
  release(): void;
}

const MEMORY = -1;

class Segment {
  /** A file to send from, or MEMORY. */
  fd = MEMORY;
  /** The offset in the file, or the address. */
  position = 0;
  length = 0;
  owner: Releasable | undefined;
  next: Segment | undefined;
}

const vector = new IoVector();
const spareSegments: Segment[] = [];

async function readLentFile(ticket: number, offset: number, length: number, address: Address): Promise<void> {
  const file = lentFiles.get(ticket);
  if (file === undefined) throw systemError(Errno.EIO, 'read a file that is closed');
  await file.read(offset, length, address);
}

/**
 * Bytes on their way to one socket. It refers to payload where that lies, and holds only the headers. Memory is copied
 * into the socket: with `vmsplice`, nothing would tell when the client has let go of a page.
 */
export class SendQueue {
  #head: Segment | undefined;
  #tail: Segment | undefined;
  #headers = Block.take(PAGE_BYTES);
  #headerBytesUsed = 0;
  /** What `pushHeader` returns an index into. It may change with each call. */
  headerView = this.#headers.view;

  get isEmpty(): boolean {
    return this.#head === undefined;
  }

  /** Queues `length` bytes that the caller fills in, at any time before the next `flush`. */
  pushHeader(length: number): number {
    if (this.#head === undefined) {
      this.#headerBytesUsed = 0;
    } else if (this.#headerBytesUsed + length > PAGE_BYTES) {
      this.releaseWhenSent(this.#headers);
      this.#headers = Block.take(PAGE_BYTES);
      this.headerView = this.#headers.view;
      this.#headerBytesUsed = 0;
    }
    const at = this.#headerBytesUsed;
    this.#headerBytesUsed += length;
    this.#append(MEMORY, this.#headers.address + at, length);
    return at;
  }

  pushMemory(address: Address, length: number): void {
    this.#append(MEMORY, address, length);
  }

  pushFile(fd: number, offset: number, length: number): void {
    this.#append(fd, offset, length);
  }

  releaseWhenSent(owner: Releasable): void {
    const tail = this.#tail;
    (tail !== undefined && tail.owner === undefined ? tail : this.#append(MEMORY, 0, 0)).owner = owner;
  }

  #append(fd: number, position: number, length: number): Segment {
    const segment = spareSegments.pop() ?? new Segment();
    segment.fd = fd;
    segment.position = position;
    segment.length = length;
    if (this.#tail === undefined) this.#head = segment;
    else this.#tail.next = segment;
    this.#tail = segment;
    return segment;
  }

  /** Sends what the socket takes. Returns 0 if that was all, -EAGAIN if not, or another negative errno. */
  flush(transport: Transport): number {
    for (let head = this.#head; head !== undefined; head = this.#head) {
      let offeredBytes = head.length;
      let result = 0;
      if (head.fd !== MEMORY) {
        // Nothing sent means that the file was cut short, after a header that promised data.
        result = transport.sendFile?.(head.fd, head.position, head.length) || -Errno.EIO;
      } else {
        let segment: Segment | undefined = head;
        for (vector.clear(); segment?.fd === MEMORY && !vector.isFull; segment = segment.next) {
          if (segment.length > 0) vector.push(segment.position, segment.length);
        }
        offeredBytes = vector.totalBytes;
        if (offeredBytes > 0) result = transport.send(vector, segment !== undefined && segment.length > 0);
      }
      if (result < 0) return result;
      this.#consume(result);
      if (result < offeredBytes) return -Errno.EAGAIN;
    }
    return 0;
  }

  #consume(sentBytes: number): void {
    let leftBytes = sentBytes;
    for (let head = this.#head; head !== undefined; head = this.#head) {
      if (leftBytes < head.length) {
        head.position += leftBytes;
        head.length -= leftBytes;
        return;
      }
      leftBytes -= head.length;
      const { owner } = head;
      this.#head = head.next;
      if (head === this.#tail) this.#tail = undefined;
      head.next = undefined;
      head.owner = undefined;
      spareSegments.push(head);
      owner?.release();
    }
  }

  /** A copy of what is queued at this moment. */
  copy(): Promise<Uint8Array> {
    const segments: Segment[] = [];
    for (let segment = this.#head; segment !== undefined; segment = segment.next) segments.push(segment);
    const totalBytes = segments.reduce((sum, { length }) => sum + length, 0);
    return withBlock(totalBytes, async ({ address, bytes }) => {
      const reads: Promise<void>[] = [];
      let target = address;
      for (const { fd, position, length } of segments) {
        if (fd === MEMORY) libc.memcpy(target, position, length);
        else reads.push(readLentFile(fd, position, length, target));
        target += length;
      }
      // The block must outlive every read.
      await Promise.allSettled(reads);
      await Promise.all(reads);
      return new Uint8Array(bytes.subarray(0, totalBytes));
    });
  }

  /** Drops all that is queued. */
  discard(): void {
    this.#consume(Infinity);
  }

  close(): void {
    this.discard();
    this.#headers.release();
  }
}
