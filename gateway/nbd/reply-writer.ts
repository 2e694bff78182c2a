import { Block } from '../../native/arena.js';
import type { Address } from '../../native/ffi.js';
import { isAllZero, KIB, PAGE_BYTES } from '../../native/memory.js';
import type { SendQueue } from '../io/send-queue.js';
import type { ReadPieces } from '../read-pieces.js';
import type { Extent } from './block-status.js';
import { CHUNK_DONE, Chunk, Command, CommandFlag, Magic, type ReplyFormat } from './protocol.js';

/** The fields of a request that its reply depends on. */
export interface RequestHeader {
  readonly command: number;
  readonly flags: number;
  readonly cookieHigh: number;
  readonly cookieLow: number;
  /** Kept as sent, since an offset that is refused may not fit a number. */
  readonly offsetHigh: number;
  readonly offsetLow: number;
  readonly offset: number;
  readonly length: number;
}

/** Reads are searched for holes in steps of this size. A step with data is told apart by its first bytes. */
const HOLE_STEP_BYTES = 64 * KIB;

function setUint64BE(view: DataView, at: number, value: number): void {
  view.setUint32(at, (value / 2 ** 32) >>> 0);
  view.setUint32(at + 4, value >>> 0);
}

/** Encodes replies into a send queue, each in one go, so that those of different requests never mix. */
export class ReplyWriter {
  readonly #queue: SendQueue;
  readonly #format: ReplyFormat;
  readonly #chunkHeaderBytes: number;
  /** The latest chunk, which can still grow or become the last, since nothing is sent in between. */
  #view: DataView;
  #at = 0;
  #chunkType: number = Chunk.NONE;

  constructor(queue: SendQueue, format: ReplyFormat) {
    this.#queue = queue;
    this.#format = format;
    this.#chunkHeaderBytes = format === 'extended' ? 32 : 20;
    this.#view = queue.headerView;
  }

  /** A success without data. */
  acknowledge(request: RequestHeader): void {
    if (this.#format === 'extended' || (this.#format === 'structured' && request.command === Command.READ)) {
      this.#beginChunk(request, Chunk.NONE, 0);
      this.#markDone();
    } else {
      this.#simple(request, 0);
    }
  }

  fail(request: RequestHeader, wireErrno: number, message: string): void {
    if (this.#format === 'simple') {
      this.#simple(request, wireErrno);
      return;
    }
    const text = Buffer.from(message);
    const at = this.#beginChunk(request, Chunk.ERROR, 6 + text.length);
    this.#view.setUint32(at, wireErrno);
    this.#view.setUint16(at + 4, text.length);
    text.copy(new Uint8Array(this.#view.buffer), at + 6);
    this.#markDone();
  }

  data(request: RequestHeader, pieces: ReadPieces): void {
    const isSimple = this.#format === 'simple';
    if (isSimple) this.#simple(request, 0);
    this.#chunkType = Chunk.NONE;
    if (pieces.fileFd >= 0) {
      if (!isSimple) this.#describeData(request, request.offset, request.length);
      this.#queue.pushFile(pieces.fileFd, pieces.fileOffset, request.length);
    }
    const findsHoles = !isSimple && (request.flags & CommandFlag.DONT_FRAGMENT) === 0;
    for (let index = 0, offset = request.offset; index < pieces.count; index++) {
      const address = pieces.addresses[index] as Address;
      const length = pieces.lengths[index] as number;
      if (findsHoles && length >= PAGE_BYTES && (length >= HOLE_STEP_BYTES || pieces.count === 1)) {
        this.#dataOrHoles(request, offset, address, length);
      } else {
        if (!isSimple) this.#describeData(request, offset, length);
        this.#queue.pushMemory(address, length);
      }
      offset += length;
    }
    if (!isSimple) this.#markDone();
  }

  #dataOrHoles(request: RequestHeader, offset: number, address: Address, length: number): void {
    for (let at = 0; at < length; at += HOLE_STEP_BYTES) {
      const stepBytes = Math.min(HOLE_STEP_BYTES, length - at);
      if (isAllZero(address + at, stepBytes)) {
        this.#describeHole(request, offset + at, stepBytes);
      } else {
        this.#describeData(request, offset + at, stepBytes);
        this.#queue.pushMemory(address + at, stepBytes);
      }
    }
  }

  #describeData(request: RequestHeader, offset: number, length: number): void {
    if (this.#chunkType !== Chunk.DATA) {
      const at = this.#beginChunk(request, Chunk.DATA, 8);
      setUint64BE(this.#view, at, offset);
    }
    this.#addToField(this.#chunkHeaderBytes - 4, length);
  }

  #describeHole(request: RequestHeader, offset: number, length: number): void {
    if (this.#chunkType !== Chunk.HOLE) {
      const at = this.#beginChunk(request, Chunk.HOLE, 12);
      setUint64BE(this.#view, at, offset);
      this.#view.setUint32(at + 8, 0);
    }
    this.#addToField(this.#chunkHeaderBytes + 8, length);
  }

  blockStatus(request: RequestHeader, answers: { id: number; extents: Extent[] }[]): void {
    const isExtended = this.#format === 'extended';
    const extentBytes = isExtended ? 16 : 8;
    for (const { id, extents } of answers) {
      const at = this.#beginChunk(
        request,
        isExtended ? Chunk.BLOCK_STATUS_EXTENDED : Chunk.BLOCK_STATUS,
        extentBytes / 2,
      );
      this.#view.setUint32(at, id);
      if (isExtended) this.#view.setUint32(at + 4, extents.length);
      const block = Block.take(extents.length * extentBytes);
      const setField = isExtended
        ? setUint64BE
        : (view: DataView, at: number, value: number) => view.setUint32(at, value);
      extents.forEach(({ length, status }, index) => {
        setField(block.view, index * extentBytes, length);
        setField(block.view, (index + 0.5) * extentBytes, status);
      });
      this.#addToField(this.#chunkHeaderBytes - 4, extents.length * extentBytes);
      this.#queue.pushMemory(block.address, extents.length * extentBytes);
      this.#queue.releaseWhenSent(block);
    }
    this.#markDone();
  }

  #simple(request: RequestHeader, wireErrno: number): void {
    this.#beginHeader(request, 16, Magic.SIMPLE_REPLY, wireErrno);
  }

  /** Returns where the `fixedBytes` of payload go, which the chunk's length covers so far. */
  #beginChunk(request: RequestHeader, type: number, fixedBytes: number): number {
    const isExtended = this.#format === 'extended';
    const headerBytes = this.#chunkHeaderBytes;
    this.#beginHeader(
      request,
      headerBytes + fixedBytes,
      isExtended ? Magic.EXTENDED_REPLY : Magic.STRUCTURED_REPLY,
      type,
    );
    this.#chunkType = type;
    if (isExtended) {
      this.#view.setInt32(this.#at + 16, request.offsetHigh);
      this.#view.setInt32(this.#at + 20, request.offsetLow);
      this.#view.setUint32(this.#at + 24, 0);
    }
    this.#view.setUint32(this.#at + headerBytes - 4, fixedBytes);
    return this.#at + headerBytes;
  }

  /** All replies start alike: the magic, a word with the error or the flags and type, and the cookie. */
  #beginHeader(request: RequestHeader, length: number, magic: number, secondWord: number): void {
    const at = this.#queue.pushHeader(length);
    const view = this.#queue.headerView;
    view.setUint32(at, magic);
    view.setUint32(at + 4, secondWord);
    view.setInt32(at + 8, request.cookieHigh);
    view.setInt32(at + 12, request.cookieLow);
    this.#view = view;
    this.#at = at;
  }

  #addToField(fieldAt: number, amount: number): void {
    this.#view.setUint32(this.#at + fieldAt, this.#view.getUint32(this.#at + fieldAt) + amount);
  }

  #markDone(): void {
    this.#view.setUint16(this.#at + 4, CHUNK_DONE);
  }
}
