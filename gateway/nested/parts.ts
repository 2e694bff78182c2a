/** The parts of a volume as plain data, which passes between threads and to a successor. */
import type { Range } from '../device.js';

/** An entry of the volume's own table. */
export interface PartitionPart extends Range {
  kind: 'partition';
  number: number;
  /** It is cut short or overlaps another. */
  isFlawed?: boolean | undefined;
}

export interface LogicalVolumePart {
  kind: 'logical-volume';
  group: string;
  name: string;
  length: number;
}

/** An array, a partition inside another part, or what a LUKS volume holds. */
export interface InnerPart {
  kind: 'array' | 'inner-partition' | 'plain-text';
  path: string;
  length: number;
}

export type VolumePart = PartitionPart | LogicalVolumePart | InnerPart;

/** The path of the volume itself. */
export const WHOLE_DISK = 'disk';

/** Behind the path of a LUKS volume, it makes that of its plain text. */
export const PLAIN_TEXT = '~luks';

/** Where a part lies in the folder of its volume. */
export function pathOfPart(part: VolumePart): string {
  if (part.kind === 'partition') return `partitions/${part.number}`;
  return part.kind === 'logical-volume' ? `lvm/${part.group}/${part.name}` : part.path;
}

export function isWritablePart(part: VolumePart): boolean {
  return part.kind === 'partition' && !part.isFlawed;
}
