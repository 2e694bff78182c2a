/** From a byte of an image to the RADOS object that holds it. */
import { type Image, openImage } from '../../gateway/backends/rebuilt/image-chain.js';
import { inheritedBytes } from '../../gateway/backends/rebuilt/rebuilt-device.js';
import { Stores } from '../../gateway/backends/rebuilt/stores/stores.js';
import { placeOf } from '../../gateway/layout/striping.js';
import { BlockgateError, Errno, messageOf } from '../../native/errors.js';
import { objectSpecOf } from '../sources/rebuilt-source.js';
import { type DiskSource, formatSource } from '../sources/source.js';

export interface Location {
  object: string;
  objectOffset: number;
  objectNumber: number;
  pool?: string;
  namespace?: string;
  snapshotId?: number | undefined;
  /** Absent if `error` says why it is not known. */
  exists?: boolean;
  /** A byte beyond the end of its object is zero. */
  objectBytes?: number | undefined;
  /** The file that holds the object, in a folder. */
  path?: string | undefined;
  /** Fetches the object as it is in the head; `rados` cannot read it at an RBD snapshot. */
  command?: string;
  error?: string;
  /** Where a clone gets the byte that it has no object for. */
  parent?: Location;
}

const shellWord = (word: string) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`);

function whereabouts({ objects }: Image, object: string): Partial<Location> {
  const { place, snapshotId } = objects.store;
  if (place.kind === 'folder') return { snapshotId };
  const { ceph, namespace } = place;
  const pool = String(place.pool);
  const options = Object.entries({
    '--conf': ceph.conf,
    '--id': ceph.id,
    '--keyring': ceph.keyring,
    '-p': pool,
    '-N': namespace,
  });
  const words = ['rados', ...options.flatMap(([flag, value]) => (value ? [flag, value] : [])), 'get', object, object];
  return { pool, namespace, snapshotId, command: words.map(shellWord).join(' ') };
}

async function locateIn(image: Image, offset: number): Promise<Location> {
  const { objectNumber, objectOffset } = placeOf(image.striping, offset);
  const object = image.objects.nameOf(objectNumber);
  const location = { object, objectOffset, objectNumber, ...whereabouts(image, object) };
  try {
    const facts = await image.objects.store.stat(object);
    if (facts !== undefined) return { ...location, exists: true, objectBytes: facts.sizeBytes, path: facts.path };
  } catch (error) {
    return { ...location, error: messageOf(error) };
  }
  const parent = inheritedBytes(image, { offset, length: 1 }) > 0 ? image.parent?.image : undefined;
  if (parent instanceof BlockgateError) return { ...location, exists: false, error: parent.message };
  return { ...location, exists: false, parent: parent && (await locateIn(parent, offset)) };
}

export async function locate(source: DiskSource, offset: number): Promise<Location> {
  const spec = objectSpecOf(source);
  if (spec === undefined) {
    const remedy = 'Give an rbd:, rados: or objects: source';
    throw new BlockgateError(Errno.EINVAL, `${formatSource(source)} is not made of RADOS objects`, remedy);
  }
  return Stores.during(async (stores) => {
    const image = await openImage(stores, spec.address, spec.hints, true);
    if (offset < image.sizeBytes || image.isSizeGuessed) return locateIn(image, offset);
    const cause = `byte ${offset} lies beyond ${formatSource(source)}, which has ${image.sizeBytes} bytes`;
    throw new BlockgateError(Errno.EINVAL, cause, 'Sectors have 512 bytes, and are counted from 0');
  }, spec.damageMapPath !== undefined);
}
