import type { VolumeCache } from '../../../cache/volume-cache.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import type { Gate } from '../../devices/gated-device.js';
import type { Lease } from '../../devices/lease.js';
import { log } from '../../log.js';

export interface RbdGateParts {
  lease: Lease;
  /** A snapshot's cached pages stay true whatever becomes of it. A head's do only while its lock is held. */
  isPinned: boolean;
  header: { readonly changeCount: number };
  /** The header's change count before the size was read. */
  seenChanges: number;
  cache: VolumeCache | undefined;
  /** Follows a change to the header: a head may have another size, and a snapshot may be gone. */
  reread(): Promise<void>;
  yieldToNode(): void;
  onLost(error: BlockgateError): void;
  /** Frees the image and all that was set up around it. */
  release(): Promise<void>;
}

/**
 * Lies above the cache. It shuts while the image's header has changed and was not read again, and while a pinned lock
 * was not confirmed lately: Ceph does not tell a client that it was fenced, and a cache hit would not find out.
 */
export class RbdGate implements Gate {
  readonly #parts: RbdGateParts;
  #seenChanges: number;
  #waiters: ((errno: number) => void)[] = [];
  #rereading: Promise<void> | undefined;

  constructor(parts: RbdGateParts) {
    this.#parts = parts;
    this.#seenChanges = parts.seenChanges;
    parts.lease.onLost = (reason) => this.#lose(reason);
  }

  get #isCurrent(): boolean {
    return this.#parts.header.changeCount === this.#seenChanges;
  }

  isOpen(): boolean {
    const { lease, isPinned } = this.#parts;
    return (isPinned ? lease.isValid() : !lease.isLost) && this.#isCurrent;
  }

  whenOpen(resume: (errno: number) => void): void {
    const { lease, isPinned } = this.#parts;
    if (isPinned) lease.whenConfirmed((errno) => (errno === 0 ? this.#whenCurrent(resume) : resume(errno)));
    else this.#whenCurrent(resume);
  }

  /** Without waiting for a request: unsaved writes that a shrink has cut off must not land once the image has grown again. */
  followHeader(): void {
    if (!this.#isCurrent && this.#rereading === undefined) this.#whenCurrent(() => {});
  }

  #whenCurrent(resume: (errno: number) => void): void {
    if (this.#parts.lease.isLost) {
      resume(Errno.EIO);
    } else if (this.#isCurrent) {
      resume(0);
    } else {
      this.#waiters.push(resume);
      this.#rereading ??= this.#rereadHeader();
    }
  }

  async #rereadHeader(): Promise<void> {
    const { header, cache, reread, yieldToNode } = this.#parts;
    const changes = header.changeCount;
    let errno = 0;
    yieldToNode();
    try {
      // A shrink and a grow restore the size but not the data, so the cache goes whatever the size says.
      cache?.forgetClean();
      await reread();
      // A failed drain is the next flush's to report.
      if (cache !== undefined) await new Promise((complete) => cache.drain({ complete }));
      cache?.forgetClean();
      this.#seenChanges = changes;
    } catch (error) {
      if (!this.#parts.lease.isLost) log.warn(messageOf(error));
      errno = errnoOf(error);
    }
    this.#rereading = undefined;
    for (const resume of this.#waiters.splice(0)) {
      if (errno === 0) this.#whenCurrent(resume);
      else resume(errno);
    }
  }

  #lose(reason: string): void {
    const { cache, isPinned, onLost } = this.#parts;
    const dirtyBytes = cache?.dirtyBytes ?? 0;
    cache?.abandon(Errno.EIO);
    for (const resume of this.#waiters.splice(0)) resume(Errno.EIO);
    const dropped = dirtyBytes > 0 ? `; ${dirtyBytes} bytes that were not flushed are dropped` : '';
    const remedy = isPinned ? 'Clients must reconnect, to whichever gateway has it now' : 'Clients must reconnect';
    onLost(new BlockgateError(Errno.EIO, reason + dropped, remedy));
  }

  async close(closeDevice: () => Promise<void>): Promise<void> {
    await this.#rereading;
    try {
      await closeDevice();
    } finally {
      await this.#parts.release();
    }
  }
}
