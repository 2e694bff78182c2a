/**
 * Proof that an RBD lock belongs to a dead predecessor on this host.
 *
 * Before it takes a lock, a gateway writes a file named after its Ceph client and keeps that file locked.
 * The kernel unlocks it when, and only when, the gateway is gone, whatever its pid or container.
 */
import { createHash } from 'node:crypto';
import { closeSync, fsyncSync, mkdirSync, openSync, readFileSync, rmSync, writeSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { isLockedByAnother, tryLockByte } from '../../../native/file-lock.js';
import { declareResource } from '../../../native/leftovers.js';

export function defaultStateDirectory(): string {
  const { BLOCKGATE_STATE_DIR, STATE_DIRECTORY, XDG_STATE_HOME } = process.env;
  return BLOCKGATE_STATE_DIR || STATE_DIRECTORY || join(XDG_STATE_HOME || join(homedir(), '.local/state'), 'blockgate');
}

const bootId = () => readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();

/** A client that was fenced cannot unlock, so its record stays, as that of a dead predecessor. */
export type DropRecord = (mayStillHoldLock: boolean) => void;

export type OwnerFate =
  | 'unknown'
  | 'alive'
  | 'dead'
  /** From before a reboot; or the folder was copied from, or is shared with, a host where it still runs. */
  | 'other-boot';

export class OwnerRecord {
  readonly #directory = join(defaultStateDirectory(), 'rbd-owners');
  readonly #path: string;

  constructor(clusterId: string, clientAddress: string) {
    this.#path = join(this.#directory, createHash('sha256').update(`${clusterId} ${clientAddress}`).digest('hex'));
  }

  /** Claims the record for as long as this thread lives. Returns the function that gives it up. */
  hold(): DropRecord {
    mkdirSync(this.#directory, { recursive: true, mode: 0o700 });
    const fd = openSync(this.#path, 'wx', 0o600);
    const undeclare = declareResource({ kind: 'descriptor', fd });
    // Locked before it has content, so that nobody takes a record in the making for a dead one.
    tryLockByte(fd, 0n, 'exclusive');
    writeSync(fd, bootId());
    fsyncSync(fd);
    return (mayStillHoldLock) => {
      if (!mayStillHoldLock) this.remove();
      undeclare();
      closeSync(fd);
    };
  }

  fate(): OwnerFate {
    let fd: number | undefined;
    try {
      fd = openSync(this.#path, 'r');
      if (isLockedByAnother(fd)) return 'alive';
      return readFileSync(fd, 'utf8') === bootId() ? 'dead' : 'other-boot';
    } catch {
      return 'unknown';
    } finally {
      if (fd !== undefined) closeSync(fd);
    }
  }

  remove(): void {
    rmSync(this.#path, { force: true });
  }
}
