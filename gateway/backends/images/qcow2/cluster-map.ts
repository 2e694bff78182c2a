/** The two levels of tables that lead from a qcow2 image's disk to its clusters. */
import { SECTOR_BYTES } from '../../../layout/on-disk.js';
import type { Container } from '../container.js';
import { type DiskMap, joinedRun, type Pack, type Run } from '../disk-map.js';
import { SLICE_BYTES } from '../tables.js';
import { type DiskState, L1_ENTRY_BYTES, l2SpanBytes, type Qcow2Header } from './header.js';

/** Entries are read as two halves, which spares the data path BigInts. */
const High = { COMPRESSED: 0x4000_0000, RESERVED: 0x3f00_0000, POSITION: 0x00ff_ffff } as const;
const Low = { RESERVED: 0x1fe, ZERO: 0x1 } as const;
const SUBCLUSTER_COUNT = 32;

function positionIn(high: number, low: number): number {
  return (high & High.POSITION) * 2 ** 32 + (low - (low & (Low.RESERVED | Low.ZERO)));
}

export class ClusterMap implements DiskMap {
  readonly sizeBytes: number;
  readonly #clusterBytes: number;
  readonly #l2SpanBytes: number;
  readonly #l2EntryBytes: number;

  constructor(
    private readonly header: Qcow2Header,
    private readonly state: DiskState,
    private readonly container: Container,
  ) {
    this.sizeBytes = state.sizeBytes;
    this.#clusterBytes = 2 ** header.clusterBits;
    this.#l2SpanBytes = l2SpanBytes(header);
    this.#l2EntryBytes = header.hasSubclusters ? 16 : 8;
  }

  runAt(offset: number, maxBytes: number, askedAtMs: number): Run | Promise<void> {
    const l1Index = Math.floor(offset / this.#l2SpanBytes);
    // A snapshot's table may end early.
    if (l1Index >= this.state.l1Count) return { kind: 'parent', length: maxBytes };
    const entryAt = this.state.l1At + l1Index * L1_ENTRY_BYTES;
    const slice = this.container.sliceWith(entryAt, L1_ENTRY_BYTES, 'L1 entry', offset, askedAtMs);
    if (slice instanceof Promise) return slice;

    const high = slice.readUInt32BE(entryAt % SLICE_BYTES);
    const low = slice.readUInt32BE((entryAt % SLICE_BYTES) + 4);
    const l2At = positionIn(high, low);
    if (high & (High.COMPRESSED | High.RESERVED) || low & (Low.RESERVED | Low.ZERO) || l2At % this.#clusterBytes !== 0)
      throw this.container.corrupt('L1 entry', offset);
    const length = Math.min(maxBytes, this.#l2SpanBytes - (offset % this.#l2SpanBytes));
    return l2At === 0 ? { kind: 'parent', length } : this.#runInL2(l2At, offset, length, askedAtMs);
  }

  #entryAt(l2At: number, offset: number): number {
    return l2At + Math.floor((offset % this.#l2SpanBytes) / this.#clusterBytes) * this.#l2EntryBytes;
  }

  /** Joins like pieces, as far as one slice of the table reaches. */
  #runInL2(l2At: number, offset: number, maxBytes: number, askedAtMs: number): Run | Promise<void> {
    const entryAt = this.#entryAt(l2At, offset);
    const slice = this.container.sliceWith(entryAt, this.#l2EntryBytes, 'L2 entry', offset, askedAtMs);
    if (slice instanceof Promise) return slice;
    const sliceStart = entryAt - (entryAt % SLICE_BYTES);
    return joinedRun(offset, maxBytes, (at, leftBytes) => {
      const inSlice = this.#entryAt(l2At, at) - sliceStart;
      return inSlice + this.#l2EntryBytes > slice.length ? undefined : this.#pieceAt(slice, inSlice, at, leftBytes);
    });
  }

  /** From `offset` to the end of its cluster or subcluster. */
  #pieceAt(slice: Buffer, at: number, offset: number, maxBytes: number): Run {
    const { hasSubclusters, version } = this.header;
    const high = slice.readUInt32BE(at);
    const low = slice.readUInt32BE(at + 4);
    const skipBytes = offset % this.#clusterBytes;
    if (high & High.COMPRESSED) return this.#packedPiece(slice.readBigUInt64BE(at), offset, maxBytes);
    const clusterAt = positionIn(high, low);
    const reservedLow = Low.RESERVED | (hasSubclusters || version === 2 ? Low.ZERO : 0);
    if (high & High.RESERVED || low & reservedLow || clusterAt % this.#clusterBytes !== 0)
      throw this.container.corrupt('L2 entry', offset);

    const pieceBytes = hasSubclusters ? this.#clusterBytes / SUBCLUSTER_COUNT : this.#clusterBytes;
    const length = Math.min(maxBytes, pieceBytes - (skipBytes % pieceBytes));
    const zeroBits = hasSubclusters ? slice.readUInt32BE(at + 8) : low & Low.ZERO;
    const dataBits = hasSubclusters ? slice.readUInt32BE(at + 12) : Number(clusterAt !== 0 && zeroBits === 0);
    if (zeroBits & dataBits || (dataBits !== 0 && clusterAt === 0))
      throw this.container.corrupt('map of subclusters', offset, 'contradicts itself');
    const bit = 1 << Math.floor(skipBytes / pieceBytes);
    if (!(dataBits & bit)) return { kind: zeroBits & bit ? 'zero' : 'parent', length };
    return this.container.dataRun(clusterAt + skipBytes, length, offset);
  }

  #packedPiece(entry: bigint, offset: number, maxBytes: number): Run {
    const { clusterBits, compression } = this.header;
    const countBits = clusterBits - 8;
    const packAt = Number(BigInt.asUintN(62 - countBits, entry));
    const sectorCount = Number(BigInt.asUintN(countBits, entry >> BigInt(62 - countBits))) + 1;
    const { container } = this;
    container.checkInside(packAt + 1, 'compressed data', offset);
    // The last sector of the last pack need not be whole.
    const packEnd = Math.min(packAt - (packAt % SECTOR_BYTES) + sectorCount * SECTOR_BYTES, container.device.sizeBytes);
    const pack: Pack = {
      label: container.label,
      position: packAt,
      variant: packEnd,
      compression,
      minBytes: this.#clusterBytes,
      maxBytes: this.#clusterBytes,
      device: container.device,
      locate: async () => container.rangeOf(packAt, packEnd - packAt, 'compressed data'),
    };
    const skipBytes = offset % this.#clusterBytes;
    return { kind: 'packed', pack, skipBytes, length: Math.min(maxBytes, this.#clusterBytes - skipBytes) };
  }
}
