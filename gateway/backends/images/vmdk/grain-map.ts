/** The directory and the tables that lead to grains. All three kinds of sparse extent have them, each in its own way. */
import type { Container } from '../container.js';
import { type DiskMap, joinedRun, type Pack, type Run } from '../disk-map.js';
import { SLICE_BYTES } from '../tables.js';

export interface GrainLayout {
  sizeBytes: number;
  grainBytes: number;
  /** Of the directory and of the tables alike. */
  entryBytes: number;
  tableEntries: number;
  directoryAt: number;
  /** These decode the entry at byte `at`, to a position in the container; or to undefined if it makes no sense. */
  tableAt(slice: Buffer, at: number): number | 'parent' | undefined;
  grainAt(slice: Buffer, at: number): number | 'parent' | 'zero' | undefined;
  /** Only if grains are compressed. `offset` is where the grain starts in the extent. */
  packAt?: ((position: number, offset: number) => Pack) | undefined;
}

export class GrainMap implements DiskMap {
  readonly sizeBytes: number;
  readonly #spanBytes: number;

  constructor(
    private readonly container: Container,
    private readonly layout: GrainLayout,
  ) {
    this.sizeBytes = layout.sizeBytes;
    this.#spanBytes = layout.grainBytes * layout.tableEntries;
  }

  runAt(offset: number, maxBytes: number, askedAtMs: number): Run | Promise<void> {
    const { container, layout } = this;
    const entryAt = layout.directoryAt + Math.floor(offset / this.#spanBytes) * layout.entryBytes;
    const slice = container.sliceWith(entryAt, layout.entryBytes, 'directory entry', offset, askedAtMs);
    if (slice instanceof Promise) return slice;
    const tableAt = layout.tableAt(slice, entryAt % SLICE_BYTES);
    if (tableAt === undefined) throw container.corrupt('directory entry', offset);
    const length = Math.min(maxBytes, this.#spanBytes - (offset % this.#spanBytes));
    return tableAt === 'parent' ? { kind: tableAt, length } : this.#runInTable(tableAt, offset, length, askedAtMs);
  }

  #runInTable(tableAt: number, offset: number, maxBytes: number, askedAtMs: number): Run | Promise<void> {
    const { grainBytes, entryBytes } = this.layout;
    const entryAtOf = (at: number) => tableAt + Math.floor((at % this.#spanBytes) / grainBytes) * entryBytes;
    const entryAt = entryAtOf(offset);
    const slice = this.container.sliceWith(entryAt, entryBytes, 'table entry', offset, askedAtMs);
    if (slice instanceof Promise) return slice;
    const sliceStart = entryAt - (entryAt % SLICE_BYTES);
    return joinedRun(offset, maxBytes, (at, leftBytes) => {
      const inSlice = entryAtOf(at) - sliceStart;
      return inSlice + entryBytes > slice.length ? undefined : this.#pieceAt(slice, inSlice, at, leftBytes);
    });
  }

  #pieceAt(slice: Buffer, at: number, offset: number, maxBytes: number): Run {
    const { container, layout } = this;
    const grainAt = layout.grainAt(slice, at);
    const skipBytes = offset % layout.grainBytes;
    const length = Math.min(maxBytes, layout.grainBytes - skipBytes);
    if (grainAt === undefined) throw container.corrupt('table entry', offset);
    if (typeof grainAt === 'string') return { kind: grainAt, length };
    if (layout.packAt === undefined) return container.dataRun(grainAt + skipBytes, length, offset);
    return { kind: 'packed', pack: layout.packAt(grainAt, offset - skipBytes), skipBytes, length };
  }
}
