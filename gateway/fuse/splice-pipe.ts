import { Block } from '../../native/arena.js';
import type { IoVector } from '../../native/io-vector.js';
import { declareResource } from '../../native/leftovers.js';
import { CLOEXEC, checked, libc, NONBLOCK } from '../../native/libc.js';
import { F_SETPIPE_SZ, libcFuse } from '../../native/libc-fuse.js';
import { KIB, SYSTEM_PAGE_BYTES, setUint64LE } from '../../native/memory.js';
import { lentFiles } from '../io/lent-files.js';
import { MAX_IO_BYTES } from './protocol.js';

const SCRATCH_BYTES = 64 * KIB;

/** Answers a read from a file's cached pages with one copy, by passing references to them through a pipe. */
export class SplicePipe {
  /** The longest read that fits. The header takes a page of the pipe, and so does an unaligned start. */
  readonly maxReadBytes: number;
  readonly #readFd: number;
  readonly #writeFd: number;
  readonly #scratch = Block.take(SCRATCH_BYTES);
  readonly #undeclare: (() => void)[];

  constructor() {
    const fds = new Int32Array(2);
    checked(libcFuse().pipe(fds, NONBLOCK | CLOEXEC), 'create a pipe');
    [this.#readFd, this.#writeFd] = [...fds] as [number, number];
    this.#undeclare = [...fds].map((fd) => declareResource({ kind: 'descriptor', fd }));
    // The first size takes CAP_SYS_RESOURCE, or a raised fs.pipe-max-size.
    const sizeBytes = [2 * MAX_IO_BYTES, MAX_IO_BYTES].find(
      (size) => libc.fcntl(this.#writeFd, F_SETPIPE_SZ, size) > 0,
    );
    this.maxReadBytes = sizeBytes === undefined ? 0 : sizeBytes - 2 * SYSTEM_PAGE_BYTES;
  }

  /** Sends `header` and a range of a lent file as one message. False if that could not be done. */
  send(targetFd: number, header: IoVector, ticket: number, offset: number, length: number): boolean {
    const file = lentFiles.get(ticket);
    if (file === undefined) return false;
    const { splice } = libcFuse();
    const totalBytes = header.totalBytes + length;
    setUint64LE(this.#scratch.view, 0, offset);
    const isSent =
      libc.writev(this.#writeFd, header.address, header.count) === header.totalBytes &&
      splice(file.fd, this.#scratch.address, this.#writeFd, 0, length, 0) === length &&
      splice(this.#readFd, 0, targetFd, 0, totalBytes, 0) === totalBytes;
    if (!isSent) while (libc.read(this.#readFd, this.#scratch.address, SCRATCH_BYTES) > 0);
    return isSent;
  }

  close(): void {
    for (const undeclare of this.#undeclare) undeclare();
    libc.close(this.#readFd);
    libc.close(this.#writeFd);
    this.#scratch.release();
  }
}
