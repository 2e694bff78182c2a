import type { Container } from '../container.js';
import type { DiskMap, Run } from '../disk-map.js';
import { type RecordIndex, ZEROES } from './record-index.js';

/** What one diff changes. All else is its parent's. */
export class DiffMap implements DiskMap {
  constructor(
    readonly sizeBytes: number,
    private readonly records: RecordIndex,
    private readonly container: Container,
  ) {}

  runAt(offset: number, maxBytes: number, askedAtMs: number): Run | Promise<void> {
    const { records, container } = this;
    // Its head names the snapshots, so another export in its place does not go unnoticed.
    const head = container.sliceWith(0, 0, 'head', offset, askedAtMs);
    if (head instanceof Promise) return head;
    const number = records.firstEndingAfter(offset);
    const start = number === records.count ? this.sizeBytes : records.offsetOf(number);
    if (start > offset) return { kind: 'parent', length: Math.min(maxBytes, start - offset) };
    const length = Math.min(maxBytes, records.endOf(number) - offset);
    const position = records.positionOf(number, offset);
    return position === ZEROES ? { kind: 'zero', length } : container.dataRun(position, length, offset);
  }
}

/** A raw export, whose holes are those of its file. */
export function rawMap(container: Container): DiskMap {
  return {
    sizeBytes: container.device.sizeBytes,
    runAt: (offset, maxBytes) => container.flatRun(offset, maxBytes, offset),
  };
}
