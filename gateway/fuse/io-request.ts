import { constants } from 'node:fs';
import { Block } from '../../native/arena.js';
import { describeErrno, Errno, errnoOf } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { getUint64LE, KIB } from '../../native/memory.js';
import type { Borrower, Lender } from '../device.js';
import { Operation } from '../export-stats.js';
import type { Receiver } from '../io/pacer.js';
import { reactor } from '../io/reactor.js';
import { NO_COHORT } from '../pending-requests.js';
import { ReadPieces } from '../read-pieces.js';
import type { KernelLink, RequestId } from './kernel-link.js';
import type { OpenFile } from './open-file.js';
import { kernelErrno, RequestField } from './protocol.js';

const { O_DSYNC } = constants;
/**
 * On a busy mount, replies up to this size wait for the end of the turn. Sent in a burst, they wake their caller
 * once rather than each time. Larger ones go at once, while their data is in the processor's cache.
 */
const MAX_GATHERED_BYTES = 32 * KIB;
const spareRequests: IoRequest[] = [];
let requestsInFlight = 0;

/** One read or write. It is pooled and is its own completion, so serving allocates nothing. */
export class IoRequest implements RequestId, Borrower {
  uniqueLow = 0;
  uniqueHigh = 0;
  #session!: Receiver;
  #link!: KernelLink;
  #file!: OpenFile;
  #isWrite = false;
  #offset = 0;
  #length = 0;
  #needsFlush = false;
  #arrivedAtMs = 0;
  #cohort = NO_COHORT;
  /** The data of a write, or the target of a read that nothing was lent for. */
  #block: Block | undefined;
  readonly #pieces = new ReadPieces();

  /** Serves the latest request of `link`, which `file` has counted already. */
  static serve(session: Receiver, link: KernelLink, file: OpenFile, isWrite: boolean): void {
    const { header } = link;
    requestsInFlight++;
    const request = spareRequests.pop() ?? new IoRequest();
    request.uniqueLow = header.getInt32(RequestField.UNIQUE, true);
    request.uniqueHigh = header.getInt32(RequestField.UNIQUE + 4, true);
    request.#session = session;
    request.#link = link;
    request.#file = file;
    request.#isWrite = isWrite;
    request.#offset = getUint64LE(header, RequestField.OFFSET);
    request.#length = header.getUint32(RequestField.LENGTH, true);
    // For a file that bypasses its cache, the kernel leaves O_SYNC and O_DSYNC to the server.
    request.#needsFlush = isWrite && (header.getUint32(RequestField.FLAGS, true) & O_DSYNC) !== 0;
    request.#arrivedAtMs = reactor.nowMs;
    request.#cohort = file.stats?.pending.begin() ?? NO_COHORT;
    if (isWrite) request.#block = link.takeData(request.#length);
    if (request.#length > file.device.sizeBytes - request.#offset) request.#runClipped();
    else request.#run();
  }

  #runClipped(): void {
    reactor.yieldToNode();
    this.#file.lengthInside(this.#offset, this.#length).then(
      (length) => {
        this.#length = length;
        if (length === 0 && this.#isWrite) this.complete(Errno.ENOSPC);
        else this.#run();
      },
      (error) => this.complete(errnoOf(error)),
    );
  }

  #run(): void {
    const { device } = this.#file;
    if (this.#length === 0) this.complete(0);
    else if (this.#isWrite) device.write(this.#offset, this.#length, (this.#block as Block).address, this);
    else if (!device.lend(this.#offset, this.#length, this)) this.#readCopy();
  }

  #readCopy(): void {
    this.#block = Block.take(this.#length);
    this.#pieces.add(this.#block.address, this.#length, undefined);
    this.#file.device.read(this.#offset, this.#length, this.#block.address, this);
  }

  get takesFiles(): boolean {
    return this.#length <= this.#link.maxSplicedBytes;
  }

  takeMemory(address: Address, length: number, lender: Lender): void {
    this.#pieces.add(address, length, lender);
  }

  takeFile(fd: number, offset: number): void {
    this.#pieces.fileFd = fd;
    this.#pieces.fileOffset = offset;
  }

  complete(errno: number): void {
    if (errno !== 0) {
      const range = { offset: this.#offset, length: this.#length };
      this.#file.stats?.failures.put(this.#isWrite ? 'write' : 'read', range, describeErrno(errno));
      this.#link.replyStatus(this, kernelErrno(errno));
      this.#finish(errno);
    } else if (this.#needsFlush) {
      this.#needsFlush = false;
      this.#file.device.flush(this);
    } else if (this.#link.isBusy && this.#length <= MAX_GATHERED_BYTES) {
      reactor.defer(this);
    } else {
      this.runDeferred();
    }
  }

  /** Sends the reply to a request that has succeeded. */
  runDeferred(): void {
    if (this.#isWrite) {
      this.#link.replyWritten(this, this.#length);
    } else if (!this.#link.replyData(this, this.#pieces, this.#length)) {
      this.#pieces.release();
      this.#readCopy();
      return;
    }
    this.#finish(0);
  }

  #finish(errno: number): void {
    const file = this.#file;
    reactor.readClock();
    const operation = this.#isWrite ? Operation.WRITE : Operation.READ;
    file.stats?.pending.end(this.#cohort);
    file.stats?.record(operation, this.#length, errno, reactor.nowMs - this.#arrivedAtMs);
    this.#pieces.release();
    this.#block?.release();
    this.#block = undefined;
    spareRequests.push(this);
    file.endRequest();
    if (--requestsInFlight === 0) reactor.expectRequest(this.#session, false);
  }
}
