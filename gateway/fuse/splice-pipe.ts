import { Block } from '../../native/arena.js';
import type { IoVector } from '../../native/io-vector.js';
import { libc } from '../../native/libc.js';
import { KIB, SYSTEM_PAGE_BYTES, setUint64LE } from '../../native/memory.js';
import { Pipe } from '../../native/pipe.js';
import { lentFiles } from '../io/lent-files.js';
import { MAX_IO_BYTES } from './protocol.js';

const SCRATCH_BYTES = 64 * KIB;

/** Answers a read from a file's cached pages with one copy, by passing references to them through a pipe. */
export class SplicePipe {
  readonly #pipe = new Pipe([2 * MAX_IO_BYTES, MAX_IO_BYTES]);
  readonly #scratch = Block.take(SCRATCH_BYTES);
  /** The longest read that fits. The header takes a page of the pipe, and so does an unaligned start. */
  readonly maxReadBytes = Math.max(0, this.#pipe.sizeBytes - 2 * SYSTEM_PAGE_BYTES);

  /** Sends `header` and a range of a lent file as one message. False if that could not be done. */
  send(targetFd: number, header: IoVector, ticket: number, offset: number, length: number): boolean {
    const file = lentFiles.get(ticket);
    if (file === undefined) return false;
    const { readFd, writeFd } = this.#pipe;
    const totalBytes = header.totalBytes + length;
    setUint64LE(this.#scratch.view, 0, offset);
    const isSent =
      libc.writev(writeFd, header.address, header.count) === header.totalBytes &&
      libc.splice(file.fd, this.#scratch.address, writeFd, 0, length, 0) === length &&
      libc.splice(readFd, 0, targetFd, 0, totalBytes, 0) === totalBytes;
    if (!isSent) while (this.#pipe.read(this.#scratch.address, SCRATCH_BYTES) > 0);
    return isSent;
  }

  close(): void {
    this.#pipe.close();
    this.#scratch.release();
  }
}
