/** Locks between the Blockgate processes of one host. Each is a byte of one file, and dies with its holder. */
import { createHash } from 'node:crypto';
import { closeSync, mkdirSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { tryLockByte } from '../../native/file-lock.js';

const POLL_MS = 25;
const PATIENCE_MS = 20_000;

type Unlock = () => void;

export class HostLocks {
  readonly #waiters = new Set<{ key: string; sinceMs: number }>();

  constructor(
    private readonly path: string,
    private readonly patienceMs = PATIENCE_MS,
  ) {}

  #open(): number {
    try {
      mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
      return openSync(this.path, 'a+', 0o600);
    } catch (error) {
      throw systemError(errnoOf(error), `open the lock file ${this.path}`);
    }
  }

  #try(key: string, type: 'shared' | 'exclusive'): Unlock | undefined {
    const byte = createHash('sha256').update(key).digest().readBigUInt64LE() >> 2n;
    const fd = this.#open();
    let isLocked = false;
    try {
      isLocked = tryLockByte(fd, byte, type);
      return isLocked ? () => closeSync(fd) : undefined;
    } finally {
      if (!isLocked) closeSync(fd);
    }
  }

  /** Waits for the lock, which `name` stands for in messages. Call the returned function once. */
  async take(key: string, type: 'shared' | 'exclusive', name = key): Promise<Unlock> {
    const waiter = { key, sinceMs: performance.now() };
    this.#waiters.add(waiter);
    try {
      for (; ; await sleep(POLL_MS)) {
        const unlock = this.#try(key, type);
        if (unlock !== undefined) return unlock;
        if (performance.now() - waiter.sinceMs < this.patienceMs) continue;
        const cause = `another Blockgate is still busy with ${name} (waited ${Math.round(this.patienceMs / 1000)} s)`;
        throw new BlockgateError(Errno.EBUSY, cause, 'Try again when it is done');
      }
    } finally {
      this.#waiters.delete(waiter);
    }
  }

  isTaken(key: string): boolean {
    const unlock = this.#try(key, 'exclusive');
    unlock?.();
    return unlock === undefined;
  }

  async exclusively<Result>(key: string, work: () => Promise<Result>, name = key): Promise<Result> {
    const unlock = await this.take(key, 'exclusive', name);
    const result = await work().finally(unlock);
    // A queue that moves is no stall, however long it is.
    for (const waiter of this.#waiters) if (waiter.key === key) waiter.sinceMs = performance.now();
    return result;
  }
}
