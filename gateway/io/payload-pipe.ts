import { Errno } from '../../native/errors.js';
import { type Address, orErrno } from '../../native/ffi.js';
import { libc, MSG_PEEK } from '../../native/libc.js';
import { MIB } from '../../native/memory.js';
import { Pipe } from '../../native/pipe.js';
import type { PipeWriter } from '../device.js';

const SPLICE_NONBLOCK = 2;

/**
 * Holds the payload of a large write on its way from a socket to a file, as references to the socket's own pages. It
 * stands in for memory that is set aside for the payload: whatever does not reach the file ends up there. A thread has
 * one, which serves one write at a time.
 */
export class PayloadPipe {
  static #idle: PayloadPipe | undefined;
  static #isMade = false;

  /** Where the first byte that it holds belongs. */
  #address: Address = 0;
  #heldBytes = 0;

  /** For a payload that belongs at `address`. Undefined if the pipe is in use, or cannot be had. */
  static take(address: Address): PayloadPipe | undefined {
    const taken = PayloadPipe.#isMade ? PayloadPipe.#idle : PayloadPipe.#make();
    PayloadPipe.#idle = undefined;
    if (taken !== undefined) taken.#address = address;
    return taken;
  }

  static #make(): PayloadPipe | undefined {
    PayloadPipe.#isMade = true;
    try {
      return new PayloadPipe(new Pipe([4 * MIB, MIB]));
    } catch {
      return undefined;
    }
  }

  private constructor(private readonly pipe: Pipe) {}

  /** Returns what `recv` would, or undefined if the pipe takes no more. */
  receive(socketFd: number, length: number): number | undefined {
    const result = orErrno(libc.splice(socketFd, 0, this.pipe.writeFd, 0, length, SPLICE_NONBLOCK));
    if (result > 0) this.#heldBytes += result;
    if (result >= 0 || result === -Errno.ECONNRESET) return result;
    // Small packets take a page's room each, and a full pipe gives the same answer as an empty socket.
    const isSocketEmpty =
      result === -Errno.EAGAIN && libc.recv(socketFd, this.#address + this.#heldBytes, 1, MSG_PEEK) < 0;
    return isSocketEmpty ? result : undefined;
  }

  /** Returns how many bytes `writer` has taken. The others are in memory afterwards. */
  empty(writer?: PipeWriter): number {
    const writtenBytes = writer?.(this.pipe.readFd) ?? 0;
    const leftBytes = this.#heldBytes - writtenBytes;
    this.#heldBytes = 0;
    if (leftBytes > 0 && this.pipe.read(this.#address + writtenBytes, leftBytes) !== leftBytes)
      throw new Error('a pipe has lost part of a payload');
    return writtenBytes;
  }

  release(): void {
    this.empty();
    PayloadPipe.#idle = this;
  }
}
