/** From the metadata of a volume group to devices. */
import { BlockgateError, Errno } from '../../../native/errors.js';
import { type BlockDevice, MAX_DEVICE_BYTES } from '../../device.js';
import { type Report, SECTOR_BYTES } from '../../layout/on-disk.js';
import { printable } from '../../printable.js';
import { type Segment, SegmentedDevice } from '../segmented-device.js';
import { WindowDevice } from '../window-device.js';
import { corruptMetadata, type Section } from './config-text.js';
import { ThinDevice } from './thin-device.js';
import { ThinPool } from './thin-pool.js';
import { physicalIdOf, type VolumeGroup } from './volume-group.js';

/** An external origin can be a thin volume that has one too. */
const MAX_ORIGINS = 8;

const unreadable = (cause: string, remedy?: string) => new BlockgateError(Errno.ENOTSUP, cause, remedy);

function onlySegment(volume: Section, type: string): Section | undefined {
  const [segment, another] = volume.sections;
  return another === undefined && segment?.text('type') === type ? segment : undefined;
}

/**
 * What `lvs` calls a volume. Undefined for those that LVM keeps for itself, and for a thin pool, whose data shows in its
 * volumes.
 */
export function publicNameOf(volume: Section): string | undefined {
  if (!volume.list('status').includes('VISIBLE') || onlySegment(volume, 'thin-pool') !== undefined) return undefined;
  const store = onlySegment(volume, 'snapshot');
  return store?.has('cow_store') ? printable(store.text('cow_store')) : volume.name;
}

export class LogicalVolumes {
  readonly #pools = new Map<string, Promise<ThinPool>>();

  /** `physical` holds the physical volumes at hand, by id. */
  constructor(
    private readonly group: VolumeGroup,
    private readonly physical: ReadonlyMap<string, BlockDevice>,
    private readonly report: Report,
  ) {}

  async open(volume: Section, originCount = 0): Promise<BlockDevice> {
    if (this.group.incompleteNames.has(volume.name) || onlySegment(volume, 'snapshot') !== undefined)
      throw unreadable('it is a classic snapshot, or is merging with a snapshot');
    const thin = onlySegment(volume, 'thin');
    if (thin === undefined) return this.#openThick(volume);
    if (originCount > MAX_ORIGINS) throw corruptMetadata('its external origins never end');
    const hasOrigin = thin.has('external_origin');
    return ThinDevice.open(await this.#poolOf(this.#named(thin, 'thin_pool')), {
      label: `${this.group.name}/${volume.name}`,
      id: thin.count('device_id'),
      sizeBytes: this.#bytesOf(thin, 'extent_count', 1),
      origin: hasOrigin ? await this.open(this.#named(thin, 'external_origin'), originCount + 1) : undefined,
    });
  }

  #named(segment: Section, key: string): Section {
    const volume = this.group.volumes.get(segment.text(key));
    if (volume === undefined) throw segment.flaw(key);
    return volume;
  }

  #bytesOf(segment: Section, extentsKey: string, leastExtents = 0): number {
    const bytes = segment.count(extentsKey, leastExtents) * this.group.extentBytes;
    if (bytes >= MAX_DEVICE_BYTES / 2) throw segment.flaw(extentsKey);
    return bytes;
  }

  #poolOf(volume: Section): Promise<ThinPool> {
    const pool = this.#pools.get(volume.name) ?? this.#openPool(volume);
    this.#pools.set(volume.name, pool);
    return pool;
  }

  async #openPool(volume: Section): Promise<ThinPool> {
    const segment = onlySegment(volume, 'thin-pool');
    if (segment === undefined) throw unreadable(`its pool ${volume.name} is no plain thin pool`);
    const [metadata, data] = [this.#named(segment, 'metadata'), this.#named(segment, 'pool')];
    const pool = await ThinPool.open(this.#openThick(metadata), this.#openThick(data));
    const { chunkBytes, transactionId, needsCheck } = pool.latest;
    if (chunkBytes !== segment.count('chunk_size') * SECTOR_BYTES) throw segment.flaw('chunk_size');
    if (needsCheck) this.report(`the kernel has marked the thin pool ${volume.name} as needing a check`);
    const expectedId = segment.count('transaction_id');
    if (transactionId !== expectedId) {
      const cause = `the thin pool ${volume.name} is at transaction ${transactionId}, and LVM expects ${expectedId}`;
      this.report(`${cause}, so the names of its volumes may be out of date`);
    }
    return pool;
  }

  #openThick(volume: Section): BlockDevice {
    const segments = volume.sections.map((segment) => this.#segmentOf(volume, segment));
    segments.sort((a, b) => a.offset - b.offset);
    if (segments.length !== volume.count('segment_count', 1)) throw volume.flaw('segment_count');
    let end = 0;
    for (const { offset, length } of segments) {
      if (offset !== end) throw corruptMetadata(`the segments of ${volume.name} do not join up`);
      end += length;
    }
    const missingBytes = segments.flatMap(({ areas }) => areas).reduce((sum, area) => sum + area.missingBytes, 0);
    if (missingBytes === end) throw unreadable(`${volume.name} lies beyond the end of its physical volume`);
    if (missingBytes > 0) this.report(`${volume.name} is cut short: ${missingBytes} of its bytes cannot be read`);
    return new SegmentedDevice(segments);
  }

  #segmentOf(volume: Section, segment: Section): Segment & { areas: WindowDevice[] } {
    const type = segment.text('type');
    if (type !== 'striped')
      throw unreadable(`the type of ${volume.name} is ${JSON.stringify(type)}, not linear, striped or thin`);
    const length = this.#bytesOf(segment, 'extent_count', 1);
    const stripeCount = segment.count('stripe_count', 1);
    const stripes = segment.list('stripes');
    if (stripes.length !== stripeCount * 2 || segment.count('extent_count') % stripeCount !== 0)
      throw segment.flaw('stripe_count');
    const areaBytes = length / stripeCount;
    const stripeUnitBytes = stripeCount === 1 ? areaBytes : segment.count('stripe_size', 1) * SECTOR_BYTES;
    if (areaBytes % stripeUnitBytes !== 0) throw segment.flaw('stripe_size');
    const areas = Array.from({ length: stripeCount }, (_, index) => {
      const [name, firstExtent] = stripes.slice(index * 2, index * 2 + 2);
      if (typeof firstExtent !== 'number' || !Number.isSafeInteger(firstExtent) || firstExtent < 0) {
        throw segment.flaw('stripes');
      }
      return this.#areaOf(String(name), firstExtent, areaBytes);
    });
    return {
      offset: this.#bytesOf(segment, 'start_extent'),
      length,
      striping: { objectBytes: areaBytes, stripeUnitBytes, stripeCount },
      areas,
    };
  }

  #areaOf(name: string, firstExtent: number, length: number): WindowDevice {
    const { volumes, physicalVolumes, extentBytes } = this.group;
    if (volumes.has(name) && !physicalVolumes.has(name))
      throw unreadable(`it lies on the logical volume ${name}, as during pvmove`);
    const described = physicalVolumes.section(name);
    const device = this.physical.get(physicalIdOf(described));
    if (device === undefined) {
      const cause = `its physical volume ${JSON.stringify(described.text('id'))} is not on this disk`;
      throw unreadable(cause, 'Name all disks of the group in one `mount` or `browse`');
    }
    return new WindowDevice(device, described.count('pe_start') * SECTOR_BYTES + firstExtent * extentBytes, length);
  }
}
