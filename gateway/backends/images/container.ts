import { Cleanup } from '../../cleanup.js';
import type { BlockDevice, Range } from '../../device.js';
import { readBytes } from '../../io/device-io.js';
import { CorruptionError } from '../../layout/on-disk.js';
import type { Run } from './disk-map.js';
import type { Tables } from './tables.js';

export const CUT_SHORT = 'It may have been cut short: copy it again';
export const REPAIR = 'Run `qemu-img check` on a copy';

export interface ContainerName {
  label: string;
  /** Absent for one that is neither a file nor a block device of this host. */
  path: string | undefined;
}

/** One file of an image. What lies beyond its end is an error: zeroes would hide that a copy was cut short. */
export class Container {
  readonly label: string;
  readonly path: string | undefined;

  constructor(
    { label, path }: ContainerName,
    readonly device: BlockDevice,
    private readonly tables: Tables,
  ) {
    this.label = label;
    this.path = path;
  }

  /** `what` is what was needed to read the disk at `offset`. */
  corrupt(what: string, offset: number, flaw = 'makes no sense'): CorruptionError {
    return new CorruptionError(this.label, `the ${what} for byte ${offset} ${flaw}`, REPAIR);
  }

  checkInside(end: number, what: string, offset: number): void {
    if (end > this.device.sizeBytes)
      throw new CorruptionError(this.label, `the ${what} for byte ${offset} lies beyond its end`, CUT_SHORT);
  }

  rangeOf(position: number, length: number, what: string): Range {
    if (position >= 0 && position + length <= this.device.sizeBytes) return { offset: position, length };
    throw new CorruptionError(this.label, `its ${what} lies beyond its end`, CUT_SHORT);
  }

  async read(position: number, length: number, what: string): Promise<Buffer> {
    return readBytes(this.device, this.rangeOf(position, length, what).offset, length);
  }

  /** The slice that holds an entry of a table, or a promise after which to ask again. */
  sliceWith(position: number, length: number, what: string, offset: number, askedAtMs: number): Buffer | Promise<void> {
    this.checkInside(position + length, what, offset);
    // The header says where the tables are, so it must be as it was too.
    const header = this.tables.sliceAt(0, askedAtMs);
    return header instanceof Promise ? header : this.tables.sliceAt(position, askedAtMs);
  }

  #checkData(position: number, length: number, offset: number): void {
    this.checkInside(position + length, 'data', offset + Math.max(0, this.device.sizeBytes - position));
  }

  dataRun(position: number, length: number, offset: number): Run {
    this.#checkData(position, length, offset);
    return { kind: 'data', device: this.device, position, length };
  }

  /** For a stretch that has no tables, so that its holes are those of the file. */
  flatRun(position: number, length: number, offset: number): Run {
    this.#checkData(position, length, offset);
    return { kind: 'flat', device: this.device, position, length };
  }

  closingOnFailure<Result>(use: () => Promise<Result>): Promise<Result> {
    return Cleanup.onFailure((cleanup) => {
      cleanup.add(() => this.device.close());
      return use();
    });
  }
}
