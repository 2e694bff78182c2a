/** An image's exclusive lock as Ceph keeps it: a lock of the class `lock` on the header. */

import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockgateError, Errno, errnoOf, messageOf } from '../../../native/errors.js';
import { type Out, stringIn } from '../../../native/ffi.js';
import { librados } from '../../../native/librados.js';
import { librbd, RBD_LOCK_EXCLUSIVE } from '../../../native/librbd.js';
import { log } from '../../log.js';
import { plainAddress } from './ceph-client.js';
import { cephResult } from './ceph-context.js';
import { encodeStruct, encodeText } from './ceph-encoder.js';
import type { LockAccess, LockOwner } from './exclusive-lock.js';
import { isLockReserved } from './lock-reservation.js';
import { headerName } from './object-names.js';
import { type OwnerFate, OwnerRecord } from './owner-record.js';
import type { RbdImage } from './rbd-image.js';

const LOCK_NAME = 'rbd_lock';
/** What tells librbd's own lock from an advisory one. */
const MANAGED_TAG = 'internal';
const [TYPE_EXCLUSIVE, FLAG_MUST_RENEW] = [1, 2];
const NEVER_EXPIRES = Buffer.alloc(8);
const TEXTS_BYTES = 4096;

export const fencedFrom = ({ label }: RbdImage) => `this gateway was fenced from ${label} or lost its lock`;

export class HeaderLock implements LockAccess {
  readonly label: string;
  readonly sleep = sleep;
  readonly #header: string;
  /**
   * Written into the lock's description. A librbd that finds its lock gone takes it again if it is free, and then says
   * that it owns it, whatever others wrote in between. The description outlives a renewed watch, but not that.
   */
  readonly #token = `blockgate ${randomUUID()}`;
  #hasRecord = false;

  constructor(private readonly image: RbdImage) {
    this.label = image.label;
    this.#header = headerName(image.ids.imageId);
  }

  get nowMs(): number {
    return performance.now();
  }

  async owner(): Promise<LockOwner | undefined> {
    const { image } = this;
    const action = `read the lock of ${this.label}`;
    const texts = Array.from({ length: 4 }, () => Buffer.alloc(TEXTS_BYTES));
    const outputs = texts.flatMap((text) => [text, [text.length] as Out<number>]);
    const count = await image.caller(action)(
      librados().listLockers,
      image.pool.handle,
      this.#header,
      LOCK_NAME,
      [0],
      ...outputs,
    );
    if (cephResult(count, action) === 0) return undefined;
    const [tag, client = '', cookie = '', address = ''] = texts.map(stringIn);
    if (tag === MANAGED_TAG && count === 1) return { client, cookie, address: plainAddress(address) };
    const remedy = 'See `rbd lock ls`, and remove it with `rbd lock rm`';
    throw new BlockgateError(Errno.EBUSY, `${this.label} carries an advisory lock of ${client}`, remedy);
  }

  #recordOf(address: string): OwnerRecord {
    return new OwnerRecord(this.image.pool.client.clusterId, address);
  }

  fateOf({ address }: LockOwner): Promise<OwnerFate> {
    return this.#recordOf(address).fate();
  }

  async isWatching({ address }: LockOwner): Promise<boolean> {
    return (await this.image.watchers()).some((watcher) => plainAddress(watcher.address) === address);
  }

  isReserved(): Promise<boolean> {
    return isLockReserved(this.image);
  }

  async isBlocklisted({ address }: LockOwner): Promise<boolean> {
    // As text, since some releases print two JSON documents in a row.
    const list = await this.image.pool.client.monitorText({ prefix: 'osd blocklist ls' }).catch(() => '');
    return list.includes(`${address}"`);
  }

  async blocklist({ address }: LockOwner, durationS: number): Promise<void> {
    const { client } = this.image.pool;
    // The monitors take an expiry only if it is written as a fraction.
    const command = { prefix: 'osd blocklist', blocklistop: 'add', addr: address, expire: durationS + 0.5 };
    await client.monitorText(command).catch((error) => {
      if (errnoOf(error) !== Errno.EACCES && errnoOf(error) !== Errno.EPERM) throw error;
      throw new BlockgateError(
        Errno.EACCES,
        `cannot fence ${address}, which holds the lock of ${this.label}`,
        `${client.userName} needs the monitor capability 'profile rbd', which allows "osd blocklist": grant it with \`ceph auth caps\``,
      );
    });
    await client.awaitLatestMap();
    // The header's OSD may be behind. It catches up before it answers a client with a newer map.
    await this.owner();
  }

  async breakLock({ client, cookie, address }: LockOwner): Promise<boolean> {
    const { image } = this;
    const action = `break the lock of ${this.label}`;
    const result = await image.caller(action)(
      librados().breakLock,
      image.pool.handle,
      this.#header,
      LOCK_NAME,
      client,
      cookie,
    );
    if (result === -Errno.ENOENT) return false;
    cephResult(result, action);
    void this.#recordOf(address).remove();
    return true;
  }

  async acquire(): Promise<boolean> {
    const { image } = this;
    await this.#holdOwnRecord();
    const result = await image.call('lock', librbd().acquireLock, RBD_LOCK_EXCLUSIVE);
    if (result === -Errno.EROFS && (await this.owner()) !== undefined) return false;
    cephResult(result, `lock ${this.label}`);
    const own = await this.owner();
    const names = [
      encodeText(LOCK_NAME),
      Buffer.of(TYPE_EXCLUSIVE),
      encodeText(own?.cookie ?? ''),
      encodeText(MANAGED_TAG),
    ];
    const input = encodeStruct(...names, encodeText(this.#token), NEVER_EXPIRES, Buffer.of(FLAG_MUST_RENEW));
    const renewal = await this.#callClass('lock', 'lock.lock', input);
    if ([-Errno.ENOENT, -Errno.EBUSY, -Errno.ESHUTDOWN].includes(renewal.result)) {
      throw new BlockgateError(Errno.EBUSY, `another client took ${this.label} over as this one locked it`);
    }
    cephResult(renewal.result, `lock ${this.label}`);
    return true;
  }

  async #holdOwnRecord(): Promise<void> {
    const { image } = this;
    if (this.#hasRecord) return;
    this.#hasRecord = true;
    try {
      const dropRecord = await this.#recordOf(image.pool.client.address).hold();
      image.afterClose.add(() => dropRecord(!image.wasClosedCleanly));
    } catch (error) {
      log.warn(
        `cannot record that this gateway owns ${this.label} (${messageOf(error)}), so after a crash it will need --takeover. Set BLOCKGATE_STATE_DIR to a writable folder`,
      );
    }
  }

  #callClass(verb: string, method: string, input: Buffer) {
    return this.image.pool.callClass(this.image.caller(`${verb} ${this.label}`), {
      object: this.#header,
      method,
      input,
    });
  }

  /** Resolves to why not, unless the lock has been this client's without a break since `acquire`. */
  async confirm(): Promise<string | undefined> {
    const { result, output } = await this.#callClass(
      'confirm the lock of',
      'lock.get_info',
      encodeStruct(encodeText(LOCK_NAME)),
    );
    if (result === -Errno.ENOENT) return `${this.label} or its pool has been removed`;
    if (result !== -Errno.ESHUTDOWN) cephResult(result, `confirm the lock of ${this.label}`);
    return output.includes(this.#token) ? undefined : fencedFrom(this.image);
  }
}
