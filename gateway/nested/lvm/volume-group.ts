/** From the metadata of a volume group to devices. */
import { BlockgateError, Errno } from '../../../native/errors.js';
import type { BlockDevice } from '../../device.js';
import { SliceDevice } from '../../devices/slice-device.js';
import { SECTOR_BYTES } from '../../layout/on-disk.js';
import { corruptMetadata, parseConfigText, type Section } from './config-text.js';
import { LogicalDevice, type Segment } from './logical-device.js';

/** A sound logical volume that cannot be read from this disk alone. */
export class UnreadableVolume extends BlockgateError {
  constructor(reason: string) {
    super(Errno.ENOTSUP, reason);
  }
}

export class VolumeGroup {
  readonly name: string;
  readonly id: string;
  /** Grows with each change, so the highest copy is the current one. */
  readonly revision: number;
  /** Without the volumes that LVM keeps for itself. */
  readonly visibleVolumes: Section[];
  readonly #metadata: Section;
  readonly #extentBytes: number;
  readonly #volumes: Section[];
  /** Volumes whose own extents are not what their users see, because of a classic snapshot. */
  readonly #incomplete = new Set<string>();

  constructor(text: string) {
    const [metadata] = parseConfigText(text).sections;
    if (metadata === undefined) throw corruptMetadata('it names no volume group');
    this.#metadata = metadata;
    this.name = metadata.name;
    this.id = metadata.text('id');
    this.revision = metadata.count('seqno');
    this.#extentBytes = metadata.count('extent_size', 1) * SECTOR_BYTES;
    this.#volumes = metadata.has('logical_volumes') ? metadata.section('logical_volumes').sections : [];
    this.visibleVolumes = this.#volumes.filter((volume) => volume.list('status').includes('VISIBLE'));
    for (const segment of this.#volumes.flatMap(({ sections }) => sections)) {
      if (segment.has('cow_store')) this.#incomplete.add(segment.text('cow_store'));
      if (segment.has('merging_store')) this.#incomplete.add(segment.text('merging_store')).add(segment.text('origin'));
    }
  }

  /** `physical` holds the physical volumes at hand, by id. */
  deviceOf(volume: Section, physical: ReadonlyMap<string, BlockDevice>): BlockDevice {
    if (this.#incomplete.has(volume.name)) throw new UnreadableVolume('it is a snapshot, or is merging with one');
    const segments = volume.sections.map((segment) => this.#segmentOf(segment, physical));
    segments.sort((a, b) => a.offset - b.offset);
    if (segments.length !== volume.count('segment_count', 1)) throw volume.flaw('segment_count');
    let end = 0;
    for (const { offset, length } of segments) {
      if (offset !== end) throw corruptMetadata(`the segments of ${volume.name} do not join up`);
      end += length;
    }
    return new LogicalDevice(segments);
  }

  #segmentOf(segment: Section, physical: ReadonlyMap<string, BlockDevice>): Segment {
    const type = segment.text('type');
    if (type !== 'striped') throw new UnreadableVolume(`its type is ${JSON.stringify(type)}, not linear or striped`);
    const extents = segment.count('extent_count', 1);
    const stripeCount = segment.count('stripe_count', 1);
    const stripes = segment.list('stripes');
    if (stripes.length !== stripeCount * 2 || extents % stripeCount !== 0) throw segment.flaw('stripe_count');
    const areaBytes = (extents / stripeCount) * this.#extentBytes;
    const stripeUnitBytes = stripeCount === 1 ? areaBytes : segment.count('stripe_size', 1) * SECTOR_BYTES;
    if (areaBytes % stripeUnitBytes !== 0) throw segment.flaw('stripe_size');
    const areas = Array.from({ length: stripeCount }, (_, index) => {
      const [name, firstExtent] = stripes.slice(index * 2, index * 2 + 2);
      if (typeof firstExtent !== 'number' || !Number.isSafeInteger(firstExtent) || firstExtent < 0) {
        throw segment.flaw('stripes');
      }
      return this.#areaOf(String(name), firstExtent, areaBytes, physical);
    });
    return {
      offset: segment.count('start_extent') * this.#extentBytes,
      length: extents * this.#extentBytes,
      striping: { objectBytes: areaBytes, stripeUnitBytes, stripeCount },
      areas,
    };
  }

  #areaOf(name: string, firstExtent: number, length: number, physical: ReadonlyMap<string, BlockDevice>): BlockDevice {
    if (this.#volumes.some((volume) => volume.name === name) && !this.#metadata.section('physical_volumes').has(name)) {
      throw new UnreadableVolume(`it lies on the logical volume ${name}, as during pvmove`);
    }
    const described = this.#metadata.section('physical_volumes').section(name);
    const id = described.text('id');
    const device = physical.get(id.replaceAll('-', ''));
    if (device === undefined)
      throw new UnreadableVolume(`its physical volume ${JSON.stringify(id)} is not on this disk`);
    const offset = described.count('pe_start') * SECTOR_BYTES + firstExtent * this.#extentBytes;
    if (length > device.sizeBytes - offset)
      throw new UnreadableVolume('it reaches beyond the end of its physical volume');
    return new SliceDevice(device, offset, length);
  }
}
