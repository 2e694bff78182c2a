/**
 * `rbd migration prepare` makes its target as an ordinary image, gives it the snapshots, and only then links it to the
 * source. Until that moment it reads as zeroes, and for good if the command is killed. Only the source knows better.
 */

import { BlockgateError, Errno } from '../../../native/errors.js';
import { librbdAdmin } from '../../../native/librbd-admin.js';
import { MIB } from '../../../native/memory.js';
import { cephResult } from './ceph-context.js';
import { CephDecoder } from './ceph-decoder.js';
import { encodeInt64, encodeText } from './ceph-encoder.js';
import type { ClassCall } from './ceph-pool.js';
import { headerName, TRASH_OBJECT } from './object-names.js';
import { isFormat1, type RbdImage } from './rbd-image.js';
import { isMigrating } from './rbd-migration.js';

const TRASHED_BY_MIGRATION = 2;
const ENTRIES_PER_PAGE = 256;
const TIMESPEC_BYTES = 16;
/** A key that is confined to its own images sees neither the trash nor a source. */
const NOTHING_TO_SEE: number[] = [Errno.ENOENT, Errno.EPERM, Errno.EACCES];

/** librbd notes writes only once a minute, so this proves that an image is in use, and never that it is new. */
async function wasEverModified(image: RbdImage): Promise<boolean> {
  const [created, modified] = [Buffer.alloc(TIMESPEC_BYTES), Buffer.alloc(TIMESPEC_BYTES)];
  await image.demand('read the times of', librbdAdmin().createTime, created);
  await image.demand('read the times of', librbdAdmin().modifyTime, modified);
  return !created.equals(modified);
}

async function ask(image: RbdImage, call: ClassCall, harmless = NOTHING_TO_SEE): Promise<Buffer | undefined> {
  const action = `make sure that no migration is being prepared for ${image.label}`;
  const { result, output } = await image.pool.callClass(image.caller(action), call);
  if (harmless.includes(-result)) return undefined;
  cephResult(result, action);
  return output;
}

/** The ids of the images that are being migrated out of the image's pool and namespace. */
async function* sourcesBeside(image: RbdImage): AsyncGenerator<string> {
  for (let lastId: string | undefined = ''; lastId !== undefined; ) {
    const input = Buffer.concat([encodeText(lastId), encodeInt64(ENTRIES_PER_PAGE)]);
    const page = await ask(image, { object: TRASH_OBJECT, method: 'rbd.trash_list', input, maxOutputBytes: MIB });
    if (page === undefined) return;
    const decoder = new CephDecoder(page, TRASH_OBJECT);
    const entries = decoder.list(() => ({ id: decoder.text(), trashedBy: decoder.struct().body.u8() }));
    for (const { id, trashedBy } of entries) if (trashedBy === TRASHED_BY_MIGRATION) yield id;
    lastId = entries[ENTRIES_PER_PAGE - 1]?.id;
  }
}

/**
 * The link may be made during the check, so only a handle that is opened afterwards is sure to have it. A source goes
 * unseen if it is in another pool or namespace, or has format 1, or if the key may not read the trash.
 */
export async function refuseUnlinkedTarget(image: RbdImage): Promise<void> {
  if (isFormat1(image.ids) || (await isMigrating(image)) || (await wasEverModified(image))) return;
  for await (const id of sourcesBeside(image)) {
    // EINVAL says that the source has no record of a migration yet, or none any more.
    const call = { object: headerName(id), method: 'rbd.migration_get' };
    const record = await ask(image, call, [...NOTHING_TO_SEE, Errno.EINVAL]);
    if (!record?.includes(encodeText(image.ids.imageId))) continue;
    throw new BlockgateError(
      Errno.ENOTSUP,
      `cannot open ${image.label}: a live migration has made it, but has not yet linked it to its data`,
      'Try again once `rbd migration prepare` has ended. If that was killed, `rbd trash ls --all` lists the source',
    );
  }
}
