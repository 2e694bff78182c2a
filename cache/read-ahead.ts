import { alignDown, KIB, MIB } from '../native/memory.js';
import type { Loader } from './loader.js';

const STREAM_COUNT = 8;
/** A stream reads ahead this many times what it has read so far. */
const WINDOW_GROWTH = 4;
const MIN_RUN_BYTES = 32 * KIB;
/** Small enough that the reader gets the first piece soon, large enough to be cheap per byte. */
const PIECE_BYTES = 1 * MIB;
const MAX_WINDOW_BYTES = 16 * MIB;

interface Stream {
  nextOffset: number;
  runBytes: number;
  fetchedUntil: number;
}

/** Spots sequential readers, several at a time, and keeps parallel fetches running ahead of them. */
export class ReadAhead {
  readonly #loader: Loader;
  readonly #maxWindowBytes: number;
  readonly #pieceBytes: number;
  /** Most recently continued first. */
  readonly #streams: Stream[] = Array.from({ length: STREAM_COUNT }, () => ({
    nextOffset: -1,
    runBytes: 0,
    fetchedUntil: 0,
  }));
  #nextNewcomer = 0;

  constructor(loader: Loader) {
    const { objectBytes, scanReserveBytes } = loader.index.store;
    this.#loader = loader;
    this.#pieceBytes = Math.min(PIECE_BYTES, objectBytes);
    this.#maxWindowBytes = Math.min(MAX_WINDOW_BYTES, scanReserveBytes);
  }

  /** Notes a read. Returns its stream if it continues one. */
  follow(offset: number, length: number): Stream | undefined {
    const streams = this.#streams;
    for (let at = 0; at < STREAM_COUNT; at++) {
      const stream = streams[at] as Stream;
      if (stream.nextOffset !== offset) continue;
      stream.nextOffset += length;
      stream.runBytes += length;
      for (; at > 0; at--) streams[at] = streams[at - 1] as Stream;
      streams[0] = stream;
      return stream;
    }
    // Newcomers take turns in the back half, so random reads do not push out the real streams.
    this.#nextNewcomer = (this.#nextNewcomer + 1) % (STREAM_COUNT / 2);
    const newcomer = streams[STREAM_COUNT / 2 + this.#nextNewcomer] as Stream;
    newcomer.nextOffset = offset + length;
    newcomer.runBytes = 0;
    newcomer.fetchedUntil = 0;
    return undefined;
  }

  advance(stream: Stream): void {
    if (stream.runBytes < Math.min(MIN_RUN_BYTES, this.#pieceBytes)) return;
    const loader = this.#loader;
    const windowBytes = Math.min(stream.runBytes * WINDOW_GROWTH, this.#maxWindowBytes);
    let at = Math.max(stream.fetchedUntil, stream.nextOffset);
    const wantedUntil = Math.min(stream.nextOffset + windowBytes, loader.backing.sizeBytes);
    while (at < wantedUntil && loader.loadingBytes < 2 * this.#maxWindowBytes) {
      const pieceEnd = alignDown(at, this.#pieceBytes) + this.#pieceBytes;
      const end = Math.min(pieceEnd, at + windowBytes, loader.backing.sizeBytes);
      loader.load(at, end - at);
      at = end;
    }
    stream.fetchedUntil = at;
  }
}
