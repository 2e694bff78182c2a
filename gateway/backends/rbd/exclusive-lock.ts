/** Takes an image's exclusive lock for good, and decides when that of another client may be broken. */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { log } from '../../log.js';
import type { OwnerFate } from './owner-record.js';

/** Whose lock may be broken, besides that of a dead predecessor on this host. */
export type Fencing =
  | 'predecessor'
  /** An owner whose watch Ceph has given up on. */
  | 'lapsed'
  /** The same, but a lock that is free is left to an owner that may be restarting: opening fails with EAGAIN. */
  | 'lapsed-only'
  | 'anyone';

export interface LockOwner {
  /** As in "client.4711". */
  client: string;
  cookie: string;
  address: string;
}

/** What taking a lock needs of the cluster and the host, so that a simulation can stand in for them. */
export interface LockAccess {
  readonly label: string;
  readonly nowMs: number;
  sleep(durationMs: number): Promise<void>;
  owner(): Promise<LockOwner | undefined>;
  fateOf(owner: LockOwner): Promise<OwnerFate>;
  isWatching(owner: LockOwner): Promise<boolean>;
  isBlocklisted(owner: LockOwner): Promise<boolean>;
  /** Resolves once the owner can no longer have its lock confirmed. */
  blocklist(owner: LockOwner, durationS: number): Promise<void>;
  /** False if the lock is no longer that owner's. */
  breakLock(owner: LockOwner): Promise<boolean>;
  /** False if somebody else was faster. */
  acquire(): Promise<boolean>;
  /** Whether the image is passing from a gateway to its successor. */
  isReserved?(): Promise<boolean>;
}

/** An owner serves from memory only this long after it last confirmed its lock. A successor waits as long. */
export const LEASE_MS = 1000;
/** An owner that was blocklisted looks just like one that has lapsed. Whoever did that gets this long to follow it up. */
const GIVE_WAY_MS = 2000;
/** `rbd snap create` and its kin hold the lock for a moment. */
const PATIENCE_MS = 1500;
const POLL_MS = 100;

/** An owner that may only be asleep sends what it had in flight whenever it wakes. A dead one sends nothing more. */
const LONG_FENCE = { durationS: 365 * 86_400, text: 'a year' };
const SHORT_FENCE = { durationS: 3600, text: 'an hour' };

interface Verdict {
  reason: string;
  fence: typeof LONG_FENCE;
  waitMs: number;
}

/** How to fence the owner, or why not to. */
async function judge(lock: LockAccess, owner: LockOwner, fencing: Fencing): Promise<Verdict | BlockgateError> {
  const fate = await lock.fateOf(owner);
  const waitMs = fencing === 'anyone' ? LEASE_MS : LEASE_MS + GIVE_WAY_MS;
  if (fate === 'dead') {
    const reason = 'it was a gateway on this host that has died';
    if (await lock.isBlocklisted(owner)) return { reason, fence: LONG_FENCE, waitMs };
    return { reason, fence: SHORT_FENCE, waitMs: 0 };
  }
  const isWatching = await lock.isWatching(owner);
  if (fencing === 'anyone' || (!isWatching && (fencing !== 'predecessor' || fate === 'other-boot'))) {
    return { reason: isWatching ? 'a takeover was requested' : 'it no longer answers', fence: LONG_FENCE, waitMs };
  }
  const who = isWatching
    ? `${owner.client} at ${owner.address}`
    : `a client at ${owner.address} that no longer answers`;
  return new BlockgateError(
    Errno.EBUSY,
    `${lock.label} is locked by ${who}${fate === 'alive' ? ', a Blockgate on this host' : ''}`,
    'Stop that client, or use --read-only, --standby to wait for it, or --takeover to fence it',
  );
}

/**
 * The owner's lease runs out while it still holds the lock, so that a free lock is always safe to use, whoever gets it.
 * False if the owner let go meanwhile, or somebody else was faster.
 */
async function evict(lock: LockAccess, owner: LockOwner, { reason, fence, waitMs }: Verdict): Promise<boolean> {
  await lock.blocklist(owner, fence.durationS);
  await lock.sleep(waitMs);
  if (!(await lock.breakLock(owner))) return false;
  log.warn(
    `fenced ${owner.client} at ${owner.address} for ${fence.text}, which held the lock of ${lock.label}: ${reason}`,
  );
  return true;
}

export function lockLeftFree(label: string): BlockgateError {
  const cause = `${label} was given up a moment ago, and is left to its owner in case that is restarting`;
  return new BlockgateError(Errno.EAGAIN, cause, 'SIGUSR2 takes it over now');
}

/** Ask it after the lock was seen free or its owner dead: a reservation begins before either. */
async function giveWayToHandover(lock: LockAccess, fencing: Fencing): Promise<void> {
  if ((fencing !== 'lapsed' && fencing !== 'lapsed-only') || !(await lock.isReserved?.())) return;
  const cause = `${lock.label} is passing from a gateway to its successor`;
  throw new BlockgateError(Errno.EBUSY, cause, 'SIGUSR2 takes it over now');
}

export async function pinLock(lock: LockAccess, fencing: Fencing): Promise<void> {
  const giveUpAtMs = lock.nowMs + PATIENCE_MS;
  let mayAcquire = fencing === 'predecessor' || fencing === 'anyone';
  for (;;) {
    const owner = await lock.owner();
    if (owner === undefined && mayAcquire) {
      await giveWayToHandover(lock, fencing);
      if (await lock.acquire()) return;
      continue;
    }
    if (owner === undefined) {
      if (fencing === 'lapsed-only') throw lockLeftFree(lock.label);
      // A standby looks twice, since a takeover leaves the lock free for an instant.
      await lock.sleep(POLL_MS);
      mayAcquire = true;
      continue;
    }
    if (fencing === 'lapsed') mayAcquire = false;
    const verdict = await judge(lock, owner, fencing);
    if (!(verdict instanceof BlockgateError)) {
      await giveWayToHandover(lock, fencing);
      if (await evict(lock, owner, verdict)) mayAcquire = true;
    } else if (lock.nowMs > giveUpAtMs) {
      throw verdict;
    } else {
      await lock.sleep(POLL_MS);
    }
  }
}
