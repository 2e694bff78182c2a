/** One copy of the metadata of a volume group. */
import { SECTOR_BYTES } from '../../layout/on-disk.js';
import { corruptMetadata, parseConfigText, type Section } from './config-text.js';

export class VolumeGroup {
  readonly name: string;
  readonly id: string;
  /** Grows with each change, so the highest copy is the current one. */
  readonly revision: number;
  readonly extentBytes: number;
  /** Each by the name that segments know it by. */
  readonly physicalVolumes: Section;
  /** Without hyphens. */
  readonly physicalIds: Set<string>;
  readonly volumes: Map<string, Section>;
  /** Volumes whose own extents are not what their users see: classic snapshots, and those that one is merging into. */
  readonly incompleteNames = new Set<string>();

  constructor(text: string) {
    const [metadata] = parseConfigText(text).sections;
    if (metadata === undefined) throw corruptMetadata('it names no volume group');
    this.name = metadata.name;
    this.id = metadata.text('id');
    this.revision = metadata.count('seqno');
    this.extentBytes = metadata.count('extent_size', 1) * SECTOR_BYTES;
    this.physicalVolumes = metadata.section('physical_volumes');
    this.physicalIds = new Set(this.physicalVolumes.sections.map(physicalIdOf));
    const volumes = metadata.has('logical_volumes') ? metadata.section('logical_volumes').sections : [];
    this.volumes = new Map(volumes.map((volume) => [volume.name, volume]));
    for (const segment of volumes.flatMap(({ sections }) => sections)) {
      const keys = segment.has('merging_store') ? ['merging_store', 'origin'] : ['cow_store', 'merge'];
      for (const key of keys) if (segment.has(key)) this.incompleteNames.add(segment.text(key));
    }
  }
}

export function physicalIdOf(described: Section): string {
  return described.text('id').replaceAll('-', '');
}
