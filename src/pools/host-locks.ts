/** Locks between the Blockgate processes of one host. Each is a byte of one file, and dies with its holder. */
import { createHash } from 'node:crypto';
import { closeSync, mkdirSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno, errnoOf, systemError } from '../../native/errors.js';
import { tryLockByte } from '../../native/file-lock.js';

const POLL_MS = 25;
const PATIENCE_MS = 300_000;

type Unlock = () => void;

export class HostLocks {
  constructor(private readonly path: string) {}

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

  /** Waits for the lock. Call the returned function once. */
  async take(key: string, type: 'shared' | 'exclusive'): Promise<Unlock> {
    for (const giveUpAtMs = performance.now() + PATIENCE_MS; performance.now() < giveUpAtMs; await sleep(POLL_MS)) {
      const unlock = this.#try(key, type);
      if (unlock !== undefined) return unlock;
    }
    throw new BlockgateError(Errno.EBUSY, `another Blockgate is still busy with ${key}`, 'Try again when it is done');
  }

  isTaken(key: string): boolean {
    const unlock = this.#try(key, 'exclusive');
    unlock?.();
    return unlock === undefined;
  }

  async exclusively<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    const unlock = await this.take(key, 'exclusive');
    return work().finally(unlock);
  }
}
