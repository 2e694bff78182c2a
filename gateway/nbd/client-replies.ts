import { Block } from '../../native/arena.js';
import { Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { libc } from '../../native/libc.js';
import { KIB } from '../../native/memory.js';
import type { Range } from '../device.js';
import type { Transport } from '../io/transport.js';
import { mergeRanges } from '../ranges.js';
import { CHUNK_DONE, Chunk, Command, MAX_PAYLOAD_BYTES, MAX_STRING_BYTES, Magic } from './protocol.js';

const BUFFER_BYTES = 256 * KIB;
/** From this size on, data is received straight into the caller's memory, at the cost of a system call. */
const MIN_DIRECT_BYTES = 32 * KIB;
const SIMPLE_BYTES = 16;
const CHUNK_BYTES = 20;
const OFFSET_BYTES = 8;
const ERROR_CHUNK_BIT = 0x8000;
const ERROR_TEXT_AT = 6;
/** One is due for each context that was selected. */
const MAX_STATUS_CHUNKS = 8;

/** A request that was sent, and what its reply has said so far. */
export interface AwaitedReply {
  readonly command: number;
  readonly offset: number;
  readonly length: number;
  /** Where the data of a read goes. */
  readonly address: Address;
  /** From its start on, without a gap. */
  filledBytes: number;
  /** What else has been filled. */
  readonly strayParts: Range[];
  errno: number;
  errorText: string;
  /** The payloads of its block status chunks. */
  readonly statusChunks: Buffer[];
}

export interface ReplySink<Reply extends AwaitedReply> {
  awaited(cookie: number): Reply | undefined;
  finished(reply: Reply): void;
  /** The server broke the protocol. The sink calls `stop`. */
  broken(fault: string): void;
}

function getUint64BE(view: DataView, at: number): number {
  return view.getUint32(at) * 2 ** 32 + view.getUint32(at + 4);
}

/** Turns a server's bytes into replies. Whatever it sends, nothing lands outside the memory of a read. */
export class ReplyReader<Reply extends AwaitedReply> {
  /** Whether the last `receive` got all that it asked for, so that more is likely to be waiting. */
  wasFilled = false;
  readonly #sink: ReplySink<Reply>;
  readonly #transport: Transport;
  readonly #isStructured: boolean;
  readonly #buffer = Block.take(BUFFER_BYTES);
  readonly #view = this.#buffer.view;
  #start = 0;
  #end = 0;
  /** The reply whose payload is arriving at `#target`. */
  #current: Reply | undefined;
  #target: Address = 0;
  #missingBytes = 0;
  #isLastChunk = false;
  /** A payload other than data, which is decoded once it is whole. */
  #details: { type: number; length: number; block: Block } | undefined;
  #expectsLargeRead = false;
  #hasStopped = false;

  constructor(sink: ReplySink<Reply>, transport: Transport, isStructured: boolean) {
    this.#sink = sink;
    this.#transport = transport;
    this.#isStructured = isStructured;
  }

  /** Receives once, and hands on every reply that is whole. Returns the transport's result. */
  receive(): number {
    const result = this.#missingBytes >= MIN_DIRECT_BYTES ? this.#receiveDirect() : this.#receiveBuffered();
    while (result > 0 && !this.#hasStopped) {
      if (!(this.#current === undefined ? this.#parseHeader() : this.#completePayload(this.#current))) break;
    }
    return result;
  }

  #receiveDirect(): number {
    const result = this.#transport.receive(this.#target, this.#missingBytes);
    this.wasFilled = result === this.#missingBytes;
    this.#target += Math.max(result, 0);
    this.#missingBytes -= Math.max(result, 0);
    return result;
  }

  #receiveBuffered(): number {
    const keptBytes = this.#end - this.#start;
    if (keptBytes > 0) libc.memmove(this.#buffer.address, this.#buffer.address + this.#start, keptBytes);
    // After one large read another is likely, and its data should not come by way of this buffer.
    const limitBytes = this.#expectsLargeRead ? this.#missingBytes + CHUNK_BYTES + OFFSET_BYTES : BUFFER_BYTES;
    const result = this.#transport.receive(this.#buffer.address + keptBytes, limitBytes - keptBytes);
    this.wasFilled = result === limitBytes - keptBytes;
    this.#start = 0;
    this.#end = keptBytes + Math.max(result, 0);
    return result;
  }

  #parseHeader(): boolean {
    const view = this.#view;
    const at = this.#start;
    if (this.#end - at < SIMPLE_BYTES) return false;
    const magic = view.getUint32(at);
    const isChunk = magic === Magic.STRUCTURED_REPLY && this.#isStructured;
    if (!isChunk && magic !== Magic.SIMPLE_REPLY) return this.#reject('a reply with a wrong magic');
    const reply = this.#sink.awaited(getUint64BE(view, at + 8));
    if (reply === undefined) return this.#reject('a reply to no request');
    if (isChunk) return this.#parseChunk(reply);
    reply.errno ||= view.getUint32(at + 4);
    const dataBytes = reply.command === Command.READ && reply.errno === 0 ? reply.length : 0;
    reply.filledBytes = dataBytes;
    return this.#expect(reply, SIMPLE_BYTES, reply.address, dataBytes, true);
  }

  #parseChunk(reply: Reply): boolean {
    const view = this.#view;
    const at = this.#start;
    if (this.#end - at < CHUNK_BYTES) return false;
    const isLast = (view.getUint16(at + 4) & CHUNK_DONE) !== 0;
    const type = view.getUint16(at + 6);
    const length = view.getUint32(at + 16);
    if (type === Chunk.NONE && length === 0) return this.#expect(reply, CHUNK_BYTES, 0, 0, isLast);
    if (type !== Chunk.DATA) {
      if (length > MAX_PAYLOAD_BYTES) return this.#reject(`a chunk of ${length} bytes`);
      this.#details = { type, length, block: Block.take(length) };
      return this.#expect(reply, CHUNK_BYTES, this.#details.block.address, length, isLast);
    }
    if (length < OFFSET_BYTES) return this.#reject('data without an offset');
    if (this.#end - at < CHUNK_BYTES + OFFSET_BYTES) return false;
    const target = claim(reply, getUint64BE(view, at + CHUNK_BYTES), length - OFFSET_BYTES);
    if (target === undefined) return this.#reject('data that was not asked for');
    return this.#expect(reply, CHUNK_BYTES + OFFSET_BYTES, target, length - OFFSET_BYTES, isLast);
  }

  #expect(reply: Reply, headerBytes: number, target: Address, length: number, isLast: boolean): true {
    this.#start += headerBytes;
    this.#current = reply;
    this.#target = target;
    this.#missingBytes = length;
    this.#isLastChunk = isLast;
    this.#expectsLargeRead = length >= MIN_DIRECT_BYTES;
    return true;
  }

  #completePayload(reply: Reply): boolean {
    const bufferedBytes = Math.min(this.#missingBytes, this.#end - this.#start);
    if (bufferedBytes > 0) libc.memcpy(this.#target, this.#buffer.address + this.#start, bufferedBytes);
    this.#start += bufferedBytes;
    this.#target += bufferedBytes;
    this.#missingBytes -= bufferedBytes;
    if (this.#missingBytes > 0) return false;
    this.#current = undefined;
    if (this.#details !== undefined) {
      const { type, length, block } = this.#details;
      if (!applyDetails(reply, type, block.bytes.subarray(0, length)))
        return this.#reject(`a bad chunk of type ${type}`);
      this.#details = undefined;
      block.release();
    }
    if (!this.#isLastChunk) return true;
    if (reply.command === Command.READ && !isFilled(reply)) reply.errno ||= Errno.EIO;
    this.#sink.finished(reply);
    return true;
  }

  #reject(what: string): false {
    this.#sink.broken(`the server sent ${what}`);
    return false;
  }

  stop(): void {
    this.#hasStopped = true;
    this.#details?.block.release();
    this.#buffer.release();
  }
}

/** Counts a part of a read as filled, and returns its address; undefined if it is no part of the read. */
function claim(reply: AwaitedReply, offset: number, length: number): Address | undefined {
  const skippedBytes = offset - reply.offset;
  if (reply.command !== Command.READ || skippedBytes < 0 || length > reply.length - skippedBytes) return undefined;
  if (skippedBytes === reply.filledBytes) reply.filledBytes += length;
  else if (reply.strayParts.push({ offset: skippedBytes, length }) > reply.length) return undefined;
  return reply.address + skippedBytes;
}

/** A sum would not do: parts that overlap leave a gap, which holds whatever the memory did before. */
function isFilled({ filledBytes, strayParts, length }: AwaitedReply): boolean {
  if (strayParts.length === 0) return filledBytes === length;
  const parts = [{ offset: 0, length: filledBytes }, ...strayParts];
  return mergeRanges(parts)[0]?.length === length && parts.reduce((sum, part) => sum + part.length, 0) === length;
}

/** False if the chunk makes no sense. */
function applyDetails(reply: AwaitedReply, type: number, payload: Buffer): boolean {
  if (type & ERROR_CHUNK_BIT && payload.length >= ERROR_TEXT_AT) {
    reply.errno ||= payload.readUInt32BE(0) || Errno.EIO;
    const textBytes = Math.min(payload.readUInt16BE(4), MAX_STRING_BYTES);
    reply.errorText ||= payload.toString('utf8', ERROR_TEXT_AT, ERROR_TEXT_AT + textBytes);
    return true;
  }
  if (type === Chunk.BLOCK_STATUS && reply.command === Command.BLOCK_STATUS && payload.length % 8 === 4) {
    return reply.statusChunks.push(Buffer.from(payload)) <= MAX_STATUS_CHUNKS;
  }
  if (type !== Chunk.HOLE || payload.length !== 12) return false;
  const holeBytes = payload.readUInt32BE(OFFSET_BYTES);
  const target = claim(reply, Number(payload.readBigUInt64BE(0)), holeBytes);
  if (target !== undefined) libc.memset(target, 0, holeBytes);
  return target !== undefined;
}
