/** Pins an image's exclusive lock, and decides when the lock of another client may be broken. */
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno, messageOf } from '../../../native/errors.js';
import { type Out, stringField } from '../../../native/ffi.js';
import { librbd, RBD_LOCK_EXCLUSIVE } from '../../../native/librbd.js';
import { log } from '../../log.js';
import { cephResult, plainAddress } from './ceph-client.js';
import { type DropRecord, OwnerRecord } from './owner-record.js';
import type { RbdImage } from './rbd-image.js';

/** Whose lock may be broken, besides that of a dead predecessor on this host. */
export type Fencing =
  | 'predecessor'
  /** An owner whose watch Ceph has given up on. */
  | 'lapsed'
  | 'anyone';

/** An owner serves from memory only this long after it last confirmed its lock. A successor waits as long. */
export const LEASE_MS = 1000;
/** `rbd snap create` and its kin hold the lock for a moment. */
const PATIENCE_MS = 1500;
const POLL_MS = 100;

async function currentOwner(image: RbdImage): Promise<string | undefined> {
  const count: Out<number> = [16];
  const owners = Buffer.alloc(count[0] * 8);
  const result = await image.call(librbd().listLockOwners, [0], owners, count);
  if (result === -Errno.ENOENT) return undefined;
  const foreignLock = 'It may carry an advisory lock: see `rbd lock ls`, and remove that with `rbd lock rm`';
  cephResult(result, `read the lock of ${image.label}`, { [Errno.EBUSY]: foreignLock });
  const owner = count[0] > 0 ? stringField(owners, 0) : undefined;
  librbd().freeLockOwners(owners, count[0]);
  return owner;
}

async function fence(image: RbdImage, owner: string, reason: string): Promise<void> {
  const result = await image.call(librbd().breakLock, RBD_LOCK_EXCLUSIVE, owner);
  // The owner let go, or somebody else was faster: look again.
  if (result === -Errno.ENOENT || result === -Errno.EBUSY) return;
  const { userName } = image.pool.client;
  const remedy = `${userName} needs the monitor capability 'profile rbd', which allows "osd blocklist": grant it with \`ceph auth caps\``;
  cephResult(result, `fence ${owner}, which holds the lock of ${image.label}`, {
    [Errno.EACCES]: remedy,
    [Errno.EPERM]: remedy,
  });
  log.warn(`fenced ${owner}, which held the lock of ${image.label}: ${reason}`);
}

/** Clears the way if that is allowed. Otherwise returns the refusal. */
async function dealWithOwner(image: RbdImage, owner: string, fencing: Fencing): Promise<BlockgateError | undefined> {
  const address = plainAddress(owner);
  const record = new OwnerRecord(image.pool.client.clusterId, address);
  const fate = record.fate();
  if (fate === 'dead') {
    await fence(image, owner, 'it was a gateway on this host that has died');
    record.remove();
    return undefined;
  }
  const watcher = (await image.watchers()).find((each) => plainAddress(each.address) === address);
  if (fencing === 'anyone' || (watcher === undefined && (fencing === 'lapsed' || fate === 'other-boot'))) {
    await fence(image, owner, watcher === undefined ? 'it no longer answers' : 'a takeover was requested');
    if (fate === 'other-boot') record.remove();
    await sleep(LEASE_MS);
    return undefined;
  }
  const who =
    watcher === undefined
      ? `a client at ${address} that no longer answers`
      : `client.${watcher.clientId} at ${address}`;
  return new BlockgateError(
    Errno.EBUSY,
    `${image.label} is locked by ${who}${fate === 'alive' ? ', a Blockgate on this host' : ''}`,
    'Stop that client, or use --read-only, --standby to wait for it, or --takeover to fence it',
  );
}

function holdOwnRecord(image: RbdImage): DropRecord {
  const { clusterId, address } = image.pool.client;
  try {
    return new OwnerRecord(clusterId, address).hold();
  } catch (error) {
    log.warn(
      `cannot record that this gateway owns ${image.label} (${messageOf(error)}), so after a crash it will need --takeover. Set BLOCKGATE_STATE_DIR to a writable folder`,
    );
    return () => {};
  }
}

/** Takes the lock and never hands it on. Call the returned function after the image is closed. */
export async function pinLock(image: RbdImage, fencing: Fencing): Promise<DropRecord> {
  const dropRecord = holdOwnRecord(image);
  const giveUpAtMs = performance.now() + PATIENCE_MS;
  try {
    for (;;) {
      const owner = await currentOwner(image);
      if (owner === undefined) {
        const result = await image.call(librbd().acquireLock, RBD_LOCK_EXCLUSIVE);
        if (result === 0) return dropRecord;
        // EROFS: another gateway pinned it in between, and the next round names it.
        if (result !== -Errno.EROFS || (await currentOwner(image)) === undefined)
          cephResult(result, `lock ${image.label}`);
        continue;
      }
      const refusal = await dealWithOwner(image, owner, fencing);
      if (refusal === undefined) continue;
      if (performance.now() > giveUpAtMs) throw refusal;
      await sleep(POLL_MS);
    }
  } catch (error) {
    dropRecord(false);
    throw error;
  }
}

/** Asks the cluster. False if the lock is gone for good; throws if the answer is unknown. */
export async function confirmLock(image: RbdImage): Promise<boolean> {
  // While librbd renews its watch it changes the lock's cookie, and denies owning it for a moment.
  for (let attempt = 0; attempt < 5; attempt++) {
    const isOwner: Out<number> = [0];
    const result = await image.call(librbd().isLockOwner, isOwner);
    if (result === -Errno.ESHUTDOWN) return false;
    cephResult(result, `confirm the lock of ${image.label}`);
    if (isOwner[0]) return true;
    await sleep(POLL_MS);
  }
  return false;
}
