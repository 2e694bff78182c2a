import type { Address } from './ffi.js';
import { declareResource } from './leftovers.js';
import { CLOEXEC, checked, libc, NONBLOCK } from './libc.js';

const F_SETPIPE_SZ = 1031;

/** A pipe that never waits. `splice` passes references to pages through one, and so spares a copy. */
export class Pipe {
  readonly readFd: number;
  readonly writeFd: number;
  /** The first of the wanted sizes that it was given, or 0. Beyond 1 MiB, that takes CAP_SYS_RESOURCE. */
  readonly sizeBytes: number;
  readonly #undeclare: (() => void)[];

  constructor(wantedSizes: number[]) {
    const fds = new Int32Array(2);
    checked(libc.pipe(fds, NONBLOCK | CLOEXEC), 'create a pipe');
    [this.readFd, this.writeFd] = [...fds] as [number, number];
    this.#undeclare = [...fds].map((fd) => declareResource({ kind: 'descriptor', fd }));
    this.sizeBytes = wantedSizes.find((size) => libc.fcntl(this.writeFd, F_SETPIPE_SZ, size) > 0) ?? 0;
  }

  /** Takes out all that it holds, up to `length`, and returns how much that was. */
  read(address: Address, length: number): number {
    return Math.max(libc.read(this.readFd, address, length), 0);
  }

  close(): void {
    for (const undeclare of this.#undeclare) undeclare();
    libc.close(this.readFd);
    libc.close(this.writeFd);
  }
}
