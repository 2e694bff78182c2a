/** The block status of an image that is in use. */
import { BlockingCalls } from '../../../native/blocking-calls.js';
import { Errno, errnoOf } from '../../../native/errors.js';
import type { Range } from '../../device.js';
import { openImage, withImage } from './open-image.js';
import { diffRanges, type Mapping, mappingOf } from './rbd-diff.js';
import type { RbdImage } from './rbd-image.js';
import type { HeaderWatch } from './watches.js';

/** Below the image's own limit, so that slow maps never hold up the confirmation of its lease. */
const MAPS_AT_ONCE = 4;

/** Mapping a head takes its lock if that is free, so a reader asks through a handle that cannot. */
function mapUnlockedHead({ pool, name, ids, isPatient }: RbdImage, range: Range): Promise<Range[]> {
  return withImage(openImage(pool.client, { ...name, ids }, 'unwatched'), (image) => {
    image.isPatient = isPatient;
    return diffRanges(image, range);
  });
}

export function mapperOf(image: RbdImage, header: HeaderWatch, isUnlockedHead: boolean) {
  const maps = new BlockingCalls(`the map of ${image.label}`, { isOuter: true, limit: MAPS_AT_ONCE });
  let known: { changeCount: number; mapping: Mapping } | undefined;
  const map = async (range: Range) => {
    if (isUnlockedHead) return mapUnlockedHead(image, range);
    const { changeCount } = header;
    if (known?.changeCount !== changeCount) known = { changeCount, mapping: await mappingOf(image) };
    return diffRanges(image, range, known.mapping);
  };
  return (range: Range): Promise<Range[]> =>
    maps
      .share(`${range.offset}+${range.length}`, () => maps.run(() => map(range)))
      // Opening an image is never patient, but a gateway's client is not to get an error for a stall.
      .catch((error) => (image.isPatient && errnoOf(error) === Errno.ETIMEDOUT ? [range] : Promise.reject(error)));
}
