import type { BlockingCalls } from '../../../native/blocking-calls.js';
import type { Address } from '../../../native/ffi.js';
import { librados } from '../../../native/librados.js';
import { encodeStruct, encodeText } from './ceph-encoder.js';

export const LOCK_NAME = encodeText('rbd_lock');
const TYPE_EXCLUSIVE = Buffer.of(1);
const MANAGED_TAG = encodeText('internal');
/** Of the form that stock clients accept, and so break, but naming no watch. */
const ORPHAN_COOKIE = encodeText('auto 1');
const INFO_BYTES = 8192;

/**
 * Has a crashed worker's lock stay in the header when its image is closed, as the evidence that its journal needs.
 * librbd unlocks by cookie, so the lock gets another. If this fails, the writes are reported as lost.
 */
export async function leaveLock(pool: Address, header: string, calls: BlockingCalls): Promise<void> {
  const output = Buffer.alloc(INFO_BYTES);
  const call = (method: string, input: Buffer) =>
    calls.native(librados().callClass, pool, header, 'lock', method, input, input.length, output, output.length);
  await call('get_info', encodeStruct(LOCK_NAME));
  const [cookie] = /auto \d+/.exec(output.toString('latin1')) ?? [];
  // Ceph changes only a lock that is the caller's own.
  if (cookie)
    await call('set_cookie', encodeStruct(LOCK_NAME, TYPE_EXCLUSIVE, encodeText(cookie), MANAGED_TAG, ORPHAN_COOKIE));
}
