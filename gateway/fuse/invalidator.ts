import { BlockingCalls } from '../../native/blocking-calls.js';
import { Errno, systemError } from '../../native/errors.js';
import { libcFuse } from '../../native/libc-fuse.js';
import type { Range } from '../device.js';
import { Latch } from '../latch.js';
import { encodeInvalidation } from './protocol.js';

/** The kernel has forgotten the file, or the whole mount, and their pages with them. */
const ALREADY_GONE: number[] = [Errno.ENOENT, Errno.ENODEV];

/** Takes pages out of the kernel's cache of one mount. That waits for whoever has them locked. */
export class Invalidator {
  readonly #calls = new BlockingCalls("the kernel's cache of the mount");
  #isClosed = false;
  /** While it is shut, none begins: nobody would answer the reads that it may have to wait for. */
  readonly latch = new Latch();
  runningCount = 0;

  constructor(private readonly fuseFd: number) {}

  async invalidate(nodeId: number, range: Range): Promise<void> {
    while (this.latch.isShut) await this.latch.opened;
    if (this.#isClosed) return;
    const message = encodeInvalidation(nodeId, range);
    this.runningCount++;
    const result = await this.#calls
      .syscall(libcFuse().write, this.fuseFd, message, message.length)
      .finally(() => this.runningCount--);
    if (result < 0 && !ALREADY_GONE.includes(-result)) throw systemError(-result, "drop the kernel's cache of a file");
  }

  /** Resolves once the descriptor is no longer used. Until then, the kernel's reads must be answered. */
  close(): Promise<void> {
    this.#isClosed = true;
    this.latch.open();
    return this.#calls.afterCalls(() => {});
  }
}
