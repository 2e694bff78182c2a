import { BlockingCalls } from '../../../native/blocking-calls.js';
import { Errno } from '../../../native/errors.js';
import type { Address } from '../../../native/ffi.js';
import type { HeldFile } from '../../../native/held-file.js';
import { IoUring, Opcode, type Start } from '../../../native/io-uring.js';
import { libc } from '../../../native/libc.js';
import type { Completion } from '../../device.js';
import { Ready, reactor } from '../../io/reactor.js';
import { TagTable } from '../../io/tag-table.js';

const DEPTH = 128;
const THREAD_DEPTH = 8;
const SUBMIT_RETRY_MS = 5;
const STALLED_MS = 250;

interface Transfer {
  opcode: number;
  offset: number;
  length: number;
  address: Address;
  done: Completion;
  isOnRing: boolean;
}

/** The reads, writes and syncs of one descriptor that may block: on io_uring, or on threads where that will not do. */
export class DiskQueue {
  readonly #file: HeldFile;
  #ring = process.env.BLOCKGATE_NO_IO_URING ? undefined : IoUring.create(DEPTH);
  readonly #readStart: Start;
  readonly #writeStart: Start;
  readonly #writesOnRing: boolean;
  readonly #threads = new BlockingCalls('transfers', { isOuter: true, limit: THREAD_DEPTH });
  readonly #running = new TagTable<Transfer>();
  readonly #waiting: Transfer[] = [];
  #isSubmitDeferred = false;
  #progressAtMs = 0;
  #onIdle: (() => void) | undefined;

  constructor(file: HeldFile, { isBlockDevice, isDirect }: { isBlockDevice: boolean; isDirect: boolean }) {
    this.#file = file;
    // Anything else can wait while it is submitted: for a thaw, for a filesystem's metadata, or for room at the disk.
    this.#readStart = isBlockDevice && isDirect ? 'inline' : 'deferred';
    this.#writeStart = isBlockDevice || isDirect ? this.#readStart : 'chained';
    this.#writesOnRing = this.#ring !== undefined && (isBlockDevice || this.#ring.keepsFilesApart);
    if (this.#ring !== undefined) reactor.watch(this.#ring.fd, Ready.READ, this);
  }

  /** Whether the disk has left all that it was asked unanswered for a while. */
  get isStalled(): boolean {
    return this.#running.size > 0 && reactor.nowMs - this.#progressAtMs > STALLED_MS;
  }

  get isIdle(): boolean {
    return this.#running.size === 0;
  }

  transfer(isWrite: boolean, offset: number, length: number, address: Address, done: Completion): void {
    const isOnRing = isWrite ? this.#writesOnRing : this.#ring !== undefined;
    this.#add({ opcode: isWrite ? Opcode.WRITE : Opcode.READ, offset, length, address, done, isOnRing });
  }

  /** An fdatasync. */
  sync(done: Completion): void {
    this.#add({ opcode: Opcode.SYNC, offset: 0, length: 0, address: 0, done, isOnRing: this.#ring !== undefined });
  }

  #add(transfer: Transfer): void {
    if (this.#running.size === 0) this.#progressAtMs = reactor.nowMs;
    if (this.#running.size < DEPTH) this.#start(transfer);
    else this.#waiting.push(transfer);
  }

  #start(transfer: Transfer): void {
    const { opcode, offset, length, address } = transfer;
    const tag = this.#running.add(transfer);
    if (!transfer.isOnRing) {
      reactor.yieldToNode();
      this.#callOnThread(transfer).then(
        (result) => this.finished(tag, result),
        () => this.finished(tag, -Errno.ENOMEM),
      );
      return;
    }
    const start = opcode === Opcode.SYNC ? 'deferred' : opcode === Opcode.WRITE ? this.#writeStart : this.#readStart;
    this.#ring?.prepare(opcode, start, this.#file.fd, offset, length, address, tag);
    if (!this.#isSubmitDeferred) reactor.defer(this);
    this.#isSubmitDeferred = true;
  }

  #callOnThread({ opcode, offset, length, address }: Transfer): Promise<number> {
    if (opcode === Opcode.SYNC) return this.#file.syscall(libc.fdatasync);
    const call = opcode === Opcode.WRITE ? libc.pwrite : libc.pread;
    return this.#threads.run(() => this.#file.syscall(call, address, length, offset));
  }

  runDeferred(): void {
    this.#isSubmitDeferred = false;
    if (this.#running.size > 0 && this.#ring?.submit() === false) setTimeout(() => this.runDeferred(), SUBMIT_RETRY_MS);
  }

  onReady(): void {
    this.#ring?.reap(this);
  }

  finished(tag: number, result: number): void {
    const transfer = this.#running.remove(tag);
    this.#progressAtMs = reactor.nowMs;
    // The ring gives up like this when a queue is full or it cannot start a thread. A plain call waits instead.
    if (transfer.isOnRing && (result === -Errno.EAGAIN || result === -Errno.ECANCELED)) {
      transfer.isOnRing = false;
      this.#start(transfer);
      return;
    }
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
    transfer.done.complete(result === transfer.length ? 0 : -result || Errno.EIO);
    if (this.#running.size === 0) this.#onIdle?.();
  }

  /** Waits for what is in flight, since the kernel is using its memory. Only syncs may follow. */
  async close(): Promise<void> {
    while (!this.isIdle) await new Promise<void>((resolve) => (this.#onIdle = resolve));
    if (this.#ring === undefined) return;
    reactor.unwatch(this.#ring.fd);
    this.#ring.close();
    this.#ring = undefined;
  }
}
