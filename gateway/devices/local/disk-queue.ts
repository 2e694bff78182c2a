import { Errno } from '../../../native/errors.js';
import { type Address, offThreadOrErrno } from '../../../native/ffi.js';
import { IoUring } from '../../../native/io-uring.js';
import { libc } from '../../../native/libc.js';
import type { Completion } from '../../device.js';
import { Ready, reactor } from '../../io/reactor.js';
import { TagTable } from '../../io/tag-table.js';

const RING_DEPTH = 128;
/** Well below the size of the thread pool, so that a stalled disk leaves threads for the others. */
const THREAD_DEPTH = 8;
const SUBMIT_RETRY_MS = 5;

interface Transfer {
  isWrite: boolean;
  offset: number;
  length: number;
  address: Address;
  done: Completion;
}

/** The reads and writes of one descriptor that would block: on io_uring, or on threads where that is forbidden. */
export class DiskQueue {
  readonly #fd: number;
  readonly #ring = process.env.BLOCKGATE_NO_IO_URING ? undefined : IoUring.create(RING_DEPTH);
  readonly #running = new TagTable<Transfer>();
  readonly #waiting: Transfer[] = [];
  #isSubmitDeferred = false;

  constructor(fd: number) {
    this.#fd = fd;
    if (this.#ring !== undefined) reactor.watch(this.#ring.fd, Ready.READ, this);
  }

  transfer(isWrite: boolean, offset: number, length: number, address: Address, done: Completion): void {
    const transfer = { isWrite, offset, length, address, done };
    if (this.#running.size < (this.#ring === undefined ? THREAD_DEPTH : RING_DEPTH)) this.#start(transfer);
    else this.#waiting.push(transfer);
  }

  #start(transfer: Transfer): void {
    const { isWrite, offset, length, address } = transfer;
    const tag = this.#running.add(transfer);
    if (this.#ring === undefined) {
      offThreadOrErrno(isWrite ? libc.pwrite : libc.pread, this.#fd, address, length, offset).then(
        (result) => this.finished(tag, result),
        () => this.finished(tag, -Errno.ENOMEM),
      );
      return;
    }
    this.#ring.prepare(isWrite, this.#fd, offset, length, address, tag);
    if (!this.#isSubmitDeferred) reactor.defer(this);
    this.#isSubmitDeferred = true;
  }

  runDeferred(): void {
    this.#isSubmitDeferred = false;
    if (this.#ring?.submit() === false) setTimeout(() => this.runDeferred(), SUBMIT_RETRY_MS);
  }

  onReady(): void {
    this.#ring?.reap(this);
  }

  finished(tag: number, result: number): void {
    const transfer = this.#running.remove(tag);
    if (result === -Errno.EINTR || (result > 0 && result < transfer.length)) {
      const movedBytes = Math.max(result, 0);
      transfer.offset += movedBytes;
      transfer.address += movedBytes;
      transfer.length -= movedBytes;
      this.#start(transfer);
      return;
    }
    const next = this.#waiting.shift();
    if (next !== undefined) this.#start(next);
    // No bytes at all means that the file was cut short from outside. Zeroes would misreport that.
    transfer.done.complete(result > 0 ? 0 : -result || Errno.EIO);
  }

  close(): void {
    if (this.#ring === undefined) return;
    reactor.unwatch(this.#ring.fd);
    this.#ring.close();
  }
}
