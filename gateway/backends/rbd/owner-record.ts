/**
 * Proof that an RBD lock belongs to a dead predecessor on this host.
 *
 * Before it takes a lock, a gateway writes a file named after its Ceph client and keeps that file locked.
 * The kernel unlocks it when, and only when, the gateway is gone, whatever its pid or container.
 */
import { createHash } from 'node:crypto';
import { close, fsync, open, writeFile } from 'node:fs';
import { mkdir, open as openHandle, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { bootId } from '../../../native/boot-id.js';
import { isLockedByAnother, tryLockByte } from '../../../native/file-lock.js';
import { declareResource } from '../../../native/leftovers.js';

export function defaultStateDirectory(): string {
  const { BLOCKGATE_STATE_DIR, STATE_DIRECTORY, XDG_STATE_HOME } = process.env;
  return BLOCKGATE_STATE_DIR || STATE_DIRECTORY || join(XDG_STATE_HOME || join(homedir(), '.local/state'), 'blockgate');
}

/** The records only save a takeover, so a stalled state folder is not worth a long wait. */
const PATIENCE_MS = 5000;

/** A client that was fenced cannot unlock, so its record stays, as that of a dead predecessor. */
export type DropRecord = (mayStillHoldLock: boolean) => Promise<void>;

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

  get #calls(): BlockingCalls {
    return BlockingCalls.of(this.#directory);
  }

  /** Claims the record for as long as this thread lives. Resolves to the function that gives it up. */
  hold(): Promise<DropRecord> {
    const discard = (drop: DropRecord) => drop(false);
    return this.#calls.promptly('write to the state folder', () => this.#write(), { discard, patienceMs: PATIENCE_MS });
  }

  async #write(): Promise<DropRecord> {
    await mkdir(this.#directory, { recursive: true, mode: 0o700 });
    // A bare descriptor, since Node closes a handle when its thread crashes, which is before the image is closed.
    const fd = await promisify(open)(this.#path, 'wx', 0o600);
    const undeclare = declareResource({ kind: 'descriptor', fd });
    const drop = async (mayStillHoldLock: boolean) => {
      if (!mayStillHoldLock) await this.remove();
      undeclare();
      await this.#calls.promptly('close a record', () => promisify(close)(fd)).catch(() => {});
    };
    try {
      // Locked before it has content, so that nobody takes a record in the making for a dead one.
      tryLockByte(fd, 0n, 'exclusive');
      await promisify(writeFile)(fd, bootId());
      await promisify(fsync)(fd);
    } catch (error) {
      void drop(false);
      throw error;
    }
    return drop;
  }

  fate(): Promise<OwnerFate> {
    const read = async (): Promise<OwnerFate> => {
      const file = await openHandle(this.#path, 'r');
      try {
        if (isLockedByAnother(file.fd)) return 'alive';
        return (await file.readFile('utf8')) === bootId() ? 'dead' : 'other-boot';
      } finally {
        await file.close();
      }
    };
    return this.#calls.promptly('read a record', read, { patienceMs: PATIENCE_MS }).catch(() => 'unknown');
  }

  /** A record that stays does no harm: its client is never seen again. */
  async remove(): Promise<void> {
    const remove = () => rm(this.#path, { force: true });
    await this.#calls.promptly('remove a record', remove, { patienceMs: PATIENCE_MS }).catch(() => {});
  }
}
