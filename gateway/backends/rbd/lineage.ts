/**
 * librbd opens a clone's ancestors once, and never hears of them again. When one is flattened or migrated, it goes on
 * reading from where the data used to be: zeroes, once that is removed, and a write then copies those into the clone.
 */

import { Errno, errnoOf } from '../../../native/errors.js';
import { cephResult } from './ceph-context.js';
import { CephDecoder } from './ceph-decoder.js';
import { encodeSnapshotId } from './ceph-encoder.js';
import type { CephPool } from './ceph-pool.js';
import { headerName } from './object-names.js';
import { openImage, withImage } from './open-image.js';
import { formatRbdName, type RbdIds, type RbdImage } from './rbd-image.js';
import { parentOf } from './rbd-kin.js';
import { refuseIfMisread } from './rbd-migration.js';

interface Generation {
  label: string;
  pool: CephPool;
  ids: RbdIds;
  /** As of when the image was opened. */
  link: Link;
}

/** The header's record of the parent; undefined if none shows through. */
type Link = string | undefined;

export class Lineage {
  /** The image itself, then its parent, and so on. Empty unless it is a clone. */
  readonly #generations: Generation[] = [];

  /** Rejects if librbd cannot be trusted with the image as it is. */
  static async of(image: RbdImage): Promise<Lineage> {
    const lineage = new Lineage(image);
    await lineage.#add(image);
    return lineage;
  }

  private constructor(private readonly image: RbdImage) {}

  async #add(member: RbdImage): Promise<void> {
    const { image } = this;
    const { client } = image.pool;
    if (await refuseIfMisread(member, image)) return;
    const parent = await parentOf(member);
    if (parent === undefined && member === image) return;
    const pool = await client.openPool(member.ids.poolId, member.name.namespace);
    image.afterClose.add(() => pool.close());
    const place = { label: formatRbdName(member.name), pool, ids: member.ids };
    this.#generations.push({ ...place, link: await this.#readLink(place, true) });
    if (parent !== undefined) await withImage(openImage(client, parent, 'unwatched'), (each) => this.#add(each));
  }

  async #readLink({ label, pool, ids }: Omit<Generation, 'link'>, mayHaveParent: boolean): Promise<Link> {
    const [object, action] = [headerName(ids.imageId), `find the parent of ${label}`];
    const ask = async (method: string, input?: Buffer) => {
      const { result, output } = await pool.callClass(this.image.caller(action), { object, method, input });
      cephResult(result, action);
      return output;
    };
    const [overlap, parent] = await Promise.all([
      ask('rbd.parent_overlap_get', encodeSnapshotId(ids.snapshotId)),
      mayHaveParent ? ask('rbd.parent_get') : undefined,
    ]);
    const decoder = new CephDecoder(overlap, object);
    return decoder.optional(() => decoder.u64()) ? parent?.toString('hex') : undefined;
  }

  /** Resolves to why the image can no longer be used, if that is so. */
  async confirm(): Promise<string | undefined> {
    const GONE = 'gone';
    const [own, ...inherited] = await Promise.all(
      this.#generations.map((each) =>
        this.#readLink(each, each.link !== undefined).catch((error) =>
          [Errno.ENOENT, Errno.ESHUTDOWN].includes(errnoOf(error)) ? GONE : Promise.reject(error),
        ),
      ),
    );
    // Then it needs no ancestor any more, or has a trouble that others report.
    if (own === undefined || own === GONE) return undefined;
    const [self, ...ancestors] = this.#generations as [Generation, ...Generation[]];
    if (own !== self.link) return `the parent of ${self.label} has been migrated`;
    // A flatten that librbd follows may remove the parent a moment before it lets go of it.
    const mayLoseParent = this.image.isWatched && self.ids.snapshotId === undefined;
    const changed = ancestors.find(
      ({ link }, index) => link !== inherited[index] && !(index === 0 && mayLoseParent && inherited[0] === GONE),
    );
    return changed && `${changed.label}, from which ${self.label} is cloned, has been flattened, migrated or removed`;
  }
}
