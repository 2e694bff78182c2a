/**
 * While an image passes from a gateway to its successor, its lock is free for a moment. A second lock on the header,
 * which expires by itself, tells standbys to leave it alone.
 */

import { randomUUID } from 'node:crypto';
import { Cleanup } from '../../cleanup.js';
import { CephClient, type CephOptions, cephResult } from './ceph-client.js';
import { encodeStruct, encodeText } from './ceph-encoder.js';
import { headerName } from './object-names.js';
import type { RbdTarget } from './open-image.js';
import { formatRbdName, isFormat1, type RbdImage } from './rbd-image.js';

const LOCK_NAME = encodeText('blockgate_handover');
const TYPE_SHARED = 2;
/** Longer than a handover that fails at its last moment, with the taking back. */
const DURATION_S = 45;
/** How long after giving an image up its owner can count on the reservation, which it took a little earlier. */
export const RESERVED_MS = 40_000;
/** Behind the version and the length of the answer to `get_info`. */
const HOLDER_COUNT_AT = 6;

/** Resolves to the function that ends the reservation early. */
export function reserveLock(target: RbdTarget & { ceph: CephOptions }): Promise<() => Promise<void>> {
  const { ids } = target;
  const action = `reserve the lock of ${formatRbdName(target)}`;
  return Cleanup.onFailure(async (cleanup) => {
    const end = () => cleanup.run();
    if (ids === undefined || isFormat1(ids)) return end;
    const client = await CephClient.share(target.ceph);
    const pool = await client.openPool(ids.poolId, target.namespace).finally(() => client.close());
    cleanup.add(() => pool.close());
    pool.tryWhenFull();
    const call = async (method: string, ...fields: Buffer[]) => {
      const request = { object: headerName(ids.imageId), method, input: encodeStruct(LOCK_NAME, ...fields) };
      cephResult((await pool.promptly(action, () => pool.callClass(pool.charge, request))).result, action);
    };
    const [cookie, noText, duration] = [encodeText(randomUUID()), encodeText(''), Buffer.alloc(8)];
    duration.writeUInt32LE(DURATION_S);
    await call('lock.lock', Buffer.of(TYPE_SHARED), cookie, noText, noText, duration, Buffer.of(0));
    cleanup.add(() => call('lock.unlock', cookie));
    return end;
  });
}

export async function isLockReserved(image: RbdImage): Promise<boolean> {
  const action = `read the lock of ${image.label}`;
  const request = {
    object: headerName(image.ids.imageId),
    method: 'lock.get_info',
    input: encodeStruct(LOCK_NAME),
  };
  const { result, output } = await image.pool.callClass(image.caller(action), request);
  cephResult(result, action);
  return output.readUInt32LE(HOLDER_COUNT_AT) > 0;
}
