/** The one copy engine: reads a device in parallel, in bounded memory, and tells data from zeroes. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { BlockDevice, Range } from '../../gateway/device.js';
import { completed } from '../../gateway/io/device-io.js';
import { splitRange } from '../../gateway/layout/split-range.js';
import { clipRanges, mergeRanges } from '../../gateway/ranges.js';
import { withBlock } from '../../native/arena.js';
import { BlockgateError, Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { GIB, isAllZero, KIB, MIB } from '../../native/memory.js';
import { type Extent, extentsOf } from './extents.js';

const DATA_PIECE_BYTES = 2 * MIB;
const HOLE_PIECE_BYTES = GIB;
const PIECES_IN_FLIGHT = 16;
const DEFAULT_GRAIN_BYTES = 64 * KIB;

/** Hears of every byte exactly once. */
export interface Sink {
  /** Asks for one call at a time, by rising offset. Reads still run ahead. */
  readonly isSequential?: boolean;
  /** The memory is the sink's until the promise settles. */
  data(range: Range, address: Address): Promise<void>;
  /** `isHole` means that the source has nothing there; otherwise these zeroes were read. */
  zeroes(range: Range, isHole: boolean): Promise<void>;
}

export interface TransferOptions {
  /** Default: the whole source. */
  ranges?: readonly Range[] | undefined;
  /** Zeroes are looked for in aligned units of this size. Default: 64 KiB. */
  grainBytes?: number | undefined;
  /** Makes the transfer reject with ECANCELED. */
  signal?: AbortSignal | undefined;
  /** `doneBytes` counts holes too. The sink has taken all that lies before `position`. */
  onProgress?: ((doneBytes: number, position: number) => void) | undefined;
}

export interface TransferTotals {
  dataBytes: number;
  /** Holes, and zeroes that were read. */
  zeroBytes: number;
}

export function throwIfInterrupted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw new BlockgateError(Errno.ECANCELED, 'interrupted');
}

/** Cuts a piece that was read to `address` into runs of zeroes and of data. */
function runsOf(piece: Range, address: Address, grainBytes: number) {
  const runs: { offset: number; length: number; isZero: boolean }[] = [];
  for (const { offset, length } of splitRange(piece, grainBytes)) {
    const isZero = isAllZero(address + (offset - piece.offset), length);
    const last = runs.at(-1);
    if (last?.isZero === isZero) last.length += length;
    else runs.push({ offset, length, isZero });
  }
  return runs;
}

async function* piecesOf(source: BlockDevice, ranges: readonly Range[]): AsyncGenerator<Extent> {
  for await (const extent of extentsOf(source, ranges)) {
    const { isHole } = extent;
    for (const piece of splitRange(extent, isHole ? HOLE_PIECE_BYTES : DATA_PIECE_BYTES)) yield { ...piece, isHole };
  }
}

/** Resolves to the bytes of data in the piece. The sink is not called before `turn` resolves. */
async function movePiece(source: BlockDevice, sink: Sink, piece: Extent, grainBytes: number, turn?: Promise<unknown>) {
  const { offset, length } = piece;
  if (piece.isHole) {
    await turn;
    await sink.zeroes({ offset, length }, true);
    return 0;
  }
  return withBlock(length, async ({ address }) => {
    await completed(`read ${length} bytes at ${offset}`, (done) => source.read(offset, length, address, done));
    await turn;
    let dataBytes = 0;
    for (const { isZero, ...run } of runsOf(piece, address, grainBytes)) {
      await (isZero ? sink.zeroes(run, false) : sink.data(run, address + (run.offset - offset)));
      if (!isZero) dataBytes += run.length;
    }
    return dataBytes;
  });
}

/** Feeds `source` to `sink`. Whatever the outcome, nothing is in flight once it settles. */
export async function transfer(
  source: BlockDevice,
  sink: Sink,
  options: TransferOptions = {},
): Promise<TransferTotals> {
  const { grainBytes = DEFAULT_GRAIN_BYTES, signal, onProgress } = options;
  const whole = { offset: 0, length: source.sizeBytes };
  const ranges = clipRanges(mergeRanges(options.ranges ?? [whole]), 0, source.sizeBytes);
  const totals = { dataBytes: 0, zeroBytes: 0 };
  const inFlight: { piece: Range; moving: Promise<number> }[] = [];
  const retireDownTo = async (count: number) => {
    for (const { piece, moving } of inFlight.slice(0, Math.max(0, inFlight.length - count))) {
      const dataBytes = await moving;
      inFlight.shift();
      totals.dataBytes += dataBytes;
      totals.zeroBytes += piece.length - dataBytes;
      onProgress?.(totals.dataBytes + totals.zeroBytes, piece.offset + piece.length);
    }
  };
  try {
    for await (const piece of piecesOf(source, ranges)) {
      await retireDownTo(PIECES_IN_FLIGHT - 1);
      // I/O that the kernel's cache answers at once would otherwise keep signals and timers waiting.
      await nextTurn();
      throwIfInterrupted(signal);
      const turn = sink.isSequential ? inFlight.at(-1)?.moving : undefined;
      const moving = movePiece(source, sink, piece, grainBytes, turn);
      // A failure is reported when its piece retires.
      moving.catch(() => {});
      inFlight.push({ piece, moving });
    }
    await retireDownTo(0);
    return totals;
  } finally {
    await Promise.allSettled(inFlight.map(({ moving }) => moving));
  }
}
