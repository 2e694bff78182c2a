import { setTimeout as sleep } from 'node:timers/promises';
import type { VolumeCache } from '../../../cache/volume-cache.js';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { MAX_DEVICE_BYTES } from '../../device.js';
import { reactor } from '../../io/reactor.js';
import { log } from '../../log.js';
import type { Gate } from '../gated-device.js';
import { confirmLock, LEASE_MS } from './exclusive-lock.js';
import type { RbdDevice } from './rbd-device.js';
import type { RbdImage } from './rbd-image.js';
import type { HeaderWatch } from './watches.js';

/** How long the operations of a fenced client get to fail by themselves. */
const STUCK_MS = 250;

export interface RbdGateParts {
  image: RbdImage;
  device: RbdDevice;
  header: HeaderWatch;
  /** The header's change count before the size was read. */
  seenChanges: number;
  cache: VolumeCache | undefined;
  isPinned: boolean;
  onLost(error: BlockgateError): void;
  /** Frees the image and all that was set up around it. */
  release(): Promise<void>;
}

/**
 * Shuts while the image's header has changed and was not read again, and while a pinned lock was not
 * confirmed lately: Ceph does not tell a client that it was fenced, and neither a cache hit nor a read
 * that the object map answers would find out.
 */
export class RbdGate implements Gate {
  readonly #parts: RbdGateParts;
  #seenChanges: number;
  #leaseEndMs: number;
  #isClosing = false;
  #waiters: { sinceMs: number; resume: (errno: number) => void }[] = [];
  #checking: Promise<void> | undefined;

  constructor(parts: RbdGateParts) {
    this.#parts = parts;
    this.#seenChanges = parts.seenChanges;
    this.#leaseEndMs = parts.isPinned ? 0 : Infinity;
    parts.device.onFailure = (errno) => {
      if (errno === Errno.ESHUTDOWN || (errno === Errno.EROFS && parts.isPinned)) this.#lose();
    };
  }

  get #isLost(): boolean {
    return this.#parts.image.wasFenced;
  }

  isOpen(): boolean {
    const leaseLeftMs = this.#leaseEndMs - reactor.nowMs;
    const isCurrent = this.#parts.header.changeCount === this.#seenChanges;
    if (leaseLeftMs < LEASE_MS / 2 || !isCurrent) this.#startCheck();
    return leaseLeftMs > 0 && isCurrent && this.#waiters.length === 0;
  }

  whenOpen(resume: (errno: number) => void): void {
    if (this.#isLost) resume(Errno.EIO);
    else if (this.isOpen()) resume(0);
    else this.#waiters.push({ sinceMs: reactor.nowMs, resume });
  }

  #startCheck(): void {
    if (this.#checking !== undefined || this.#isLost || this.#isClosing) return;
    reactor.yieldToNode();
    this.#checking = this.#check()
      .then(
        () => 0,
        (error) => {
          log.warn(messageOf(error));
          return errnoOf(error);
        },
      )
      .then((errno) => {
        this.#checking = undefined;
        this.#resumeWaiters(errno);
      });
  }

  async #check(): Promise<void> {
    const { image, device, header, cache, isPinned } = this.#parts;
    const askedAtMs = performance.now();
    const changes = header.changeCount;
    if (isPinned) {
      if (!(await confirmLock(image))) this.#lose();
      if (this.#isLost) return;
      this.#leaseEndMs = askedAtMs + LEASE_MS;
    }
    if (changes === this.#seenChanges) return;
    // A shrink and a grow restore the size but not the data, so the cache goes whatever the size says.
    cache?.forgetClean();
    device.sizeBytes = Math.min(await image.sizeBytes(), MAX_DEVICE_BYTES);
    // A failed drain is the next flush's to report.
    if (cache !== undefined) await new Promise((complete) => cache.drain({ complete }));
    cache?.forgetClean();
    this.#seenChanges = changes;
  }

  #resumeWaiters(checkErrno: number): void {
    const errno = this.#isLost ? Errno.EIO : checkErrno;
    const isCurrent = this.#parts.header.changeCount === this.#seenChanges;
    // A request that came while the lease ran is safe to serve, however late the confirmation arrived.
    const isDue = ({ sinceMs }: { sinceMs: number }) => errno !== 0 || (isCurrent && sinceMs < this.#leaseEndMs);
    const due = this.#waiters.filter(isDue);
    this.#waiters = this.#waiters.filter((waiter) => !isDue(waiter));
    if (this.#waiters.length > 0) this.#startCheck();
    for (const { resume } of due) resume(errno);
  }

  #lose(): void {
    if (this.#isLost) return;
    const { image, cache, onLost } = this.#parts;
    const dirtyBytes = cache?.dirtyBytes ?? 0;
    image.wasFenced = true;
    this.#leaseEndMs = 0;
    cache?.abandon(Errno.EIO);
    this.#resumeWaiters(Errno.EIO);
    void this.#failStuckChanges();
    const dropped = dirtyBytes > 0 ? `; ${dirtyBytes} bytes that were not flushed are dropped` : '';
    const cause = `this gateway was fenced from ${image.label} or lost its lock${dropped}`;
    onLost(new BlockgateError(Errno.EIO, cause, 'Clients must reconnect, to the gateway that now holds it'));
  }

  async #failStuckChanges(): Promise<void> {
    const { image, device } = this.#parts;
    for (await sleep(STUCK_MS); device.isBusy; await sleep(STUCK_MS)) {
      if ((await image.watchers().then(() => 0, errnoOf)) === Errno.ESHUTDOWN) device.orphanChanges();
    }
  }

  async close(closeDevice: () => Promise<void>): Promise<void> {
    this.#isClosing = true;
    await this.#checking;
    try {
      await closeDevice();
    } finally {
      await this.#parts.release();
    }
  }
}
