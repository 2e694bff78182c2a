import { Block } from '../../native/arena.js';
import { Errno } from '../../native/errors.js';
import { libc } from '../../native/libc.js';
import { KIB } from '../../native/memory.js';
import type { Transport } from '../io/transport.js';
import { Command, CommandFlag, EXTENDED_REQUEST_BYTES, MAX_PAYLOAD_BYTES, Magic, REQUEST_BYTES } from './protocol.js';
import { Request, type RequestHost } from './request.js';

const BUFFER_BYTES = 256 * KIB;
/** From this size on, a payload is received straight into its own memory, at the cost of a system call. */
const MIN_DIRECT_BYTES = 32 * KIB;
/** An oversized payload is skipped and refused up to here. Beyond, the connection is closed. */
const MAX_SKIPPED_BYTES = 2 * MAX_PAYLOAD_BYTES;

export interface RequestSink extends RequestHost {
  /** While this holds, no request is handed on. */
  mustWait(): boolean;
  /** Charges a request that holds `bytes` of payload, unless too much is in flight. */
  tryAdmit(bytes: number): boolean;
  /** The request has arrived whole. */
  accept(request: Request): void;
  /** No request can follow: the client has said DISC, or else `fault` says what it got wrong. */
  endOfRequests(fault?: string): void;
}

/** Turns a connection's bytes into requests: as many at a time as one system call brings. */
export class RequestReader {
  /** Whether parsing waits for `tryAdmit` or `mustWait`. */
  isBlocked = false;
  readonly #sink: RequestSink;
  readonly #transport: Transport;
  readonly #isExtended: boolean;
  readonly #headerBytes: number;
  #buffer = Block.take(BUFFER_BYTES);
  #view = this.#buffer.view;
  #start = 0;
  #end = 0;
  /** The request whose payload is arriving. Without a block, the payload is being skipped. */
  #incomplete: Request | undefined;
  #missingBytes = 0;
  #expectsLargeWrite = false;
  #hasEnded = false;

  constructor(sink: RequestSink, transport: Transport) {
    this.#sink = sink;
    this.#transport = transport;
    this.#isExtended = sink.session.replyFormat === 'extended';
    this.#headerBytes = this.#isExtended ? EXTENDED_REQUEST_BYTES : REQUEST_BYTES;
  }

  /** Whether the last `receive` got all that it asked for, so that more is likely to be waiting. */
  wasFilled = false;

  get awaitsPayload(): boolean {
    return this.#incomplete !== undefined;
  }

  /** Receives once. Returns the transport's result. */
  receive(): number {
    const request = this.#incomplete;
    if (request?.block !== undefined && this.#missingBytes >= MIN_DIRECT_BYTES) {
      const result = this.#transport.receive(
        request.block.address + request.length - this.#missingBytes,
        this.#missingBytes,
      );
      this.wasFilled = result === this.#missingBytes;
      if (result > 0) this.#missingBytes -= result;
      return result;
    }
    const keptBytes = this.#end - this.#start;
    if (this.#buffer.capacity > BUFFER_BYTES) this.#resizeBuffer(BUFFER_BYTES);
    if (keptBytes > 0) libc.memmove(this.#buffer.address, this.#buffer.address + this.#start, keptBytes);
    this.#start = 0;
    // After one large write another is likely, and its payload should not come by way of this buffer.
    const wantedBytes = (this.#expectsLargeWrite ? this.#missingBytes + this.#headerBytes : BUFFER_BYTES) - keptBytes;
    const result = this.#transport.receive(this.#buffer.address + keptBytes, wantedBytes);
    this.wasFilled = result === wantedBytes;
    this.#end = keptBytes + Math.max(result, 0);
    return result;
  }

  /** The memory that `receiveBacklog` has taken. */
  get backlogBytes(): number {
    return this.#buffer.capacity - BUFFER_BYTES;
  }

  /**
   * Takes in the rest of a stream that has ended, in place of `receive`. Returns 0 once it has all,
   * -ENOBUFS if that takes more than `maxBytes`, or the transport's error.
   */
  receiveBacklog(maxBytes: number): number {
    for (;;) {
      if (this.#end === this.#buffer.capacity) {
        if (2 * this.#end > maxBytes) return -Errno.ENOBUFS;
        this.#resizeBuffer(2 * this.#end);
      }
      const result = this.#transport.receive(this.#buffer.address + this.#end, this.#buffer.capacity - this.#end);
      if (result <= 0) return result;
      this.#end += result;
    }
  }

  #resizeBuffer(capacity: number): void {
    const resized = Block.take(capacity);
    this.#end -= this.#start;
    libc.memcpy(resized.address, this.#buffer.address + this.#start, this.#end);
    this.#start = 0;
    this.#buffer.release();
    this.#buffer = resized;
    this.#view = resized.view;
  }

  /** What was received and has not begun, as the client sent it. A payload that is being skipped is given as zeroes. */
  copyUnparsed(): Uint8Array {
    const request = this.#incomplete;
    const begunBytes = request === undefined ? 0 : this.#headerBytes + request.length - this.#missingBytes;
    const bytes = Buffer.alloc(begunBytes + this.#end - this.#start);
    if (request !== undefined) this.#encodeHeader(request, bytes);
    request?.block?.bytes.copy(bytes, this.#headerBytes, 0, begunBytes - this.#headerBytes);
    this.#buffer.bytes.copy(bytes, begunBytes, this.#start, this.#end);
    return bytes;
  }

  #encodeHeader(
    { flags, command, cookieHigh, cookieLow, offsetHigh, offsetLow, length }: Request,
    bytes: Buffer,
  ): void {
    bytes.writeUInt32BE(this.#isExtended ? Magic.EXTENDED_REQUEST : Magic.REQUEST);
    bytes.writeUInt16BE(flags, 4);
    bytes.writeUInt16BE(command, 6);
    for (const [index, word] of [cookieHigh, cookieLow, offsetHigh, offsetLow].entries())
      bytes.writeInt32BE(word, 8 + 4 * index);
    bytes.writeUInt32BE(length, this.#headerBytes - 4);
  }

  /** For a reader that has received nothing yet: goes on where the one that gave `unparsed` has stopped. */
  preload(unparsed: Uint8Array): void {
    if (unparsed.length > BUFFER_BYTES) this.#resizeBuffer(unparsed.length);
    this.#buffer.bytes.set(unparsed);
    this.#end = unparsed.length;
  }

  /** Whether parsing what has been received will come to a DISC. */
  leadsToDisc(): boolean {
    for (let at = this.#start + this.#missingBytes; at + this.#headerBytes <= this.#end; ) {
      if (!this.#hasMagicAt(at)) return false;
      if (this.#view.getUint16(at + 6) === Command.DISC) return true;
      at += this.#headerBytes + (this.#hasPayloadAt(at) ? this.#lengthAt(at) : 0);
    }
    return false;
  }

  #hasMagicAt(at: number): boolean {
    return this.#view.getUint32(at) === (this.#isExtended ? Magic.EXTENDED_REQUEST : Magic.REQUEST);
  }

  #lengthAt(at: number): number {
    const view = this.#view;
    return this.#isExtended ? view.getUint32(at + 24) * 2 ** 32 + view.getUint32(at + 28) : view.getUint32(at + 24);
  }

  #hasPayloadAt(at: number): boolean {
    if (this.#view.getUint16(at + 6) === Command.WRITE) return true;
    return this.#isExtended && (this.#view.getUint16(at + 4) & CommandFlag.PAYLOAD) !== 0;
  }

  /** Hands on every request that has arrived whole and is admitted. */
  parse(): void {
    this.isBlocked = false;
    for (let hasMore = true; hasMore && !this.#hasEnded; ) {
      this.isBlocked = this.#sink.mustWait();
      if (this.isBlocked) return;
      if (this.#incomplete !== undefined) hasMore = this.#completePayload(this.#incomplete);
      else hasMore = this.#end - this.#start >= this.#headerBytes && this.#parseHeader();
    }
  }

  #parseHeader(): boolean {
    const view = this.#view;
    const at = this.#start;
    const command = view.getUint16(at + 6);
    const length = this.#lengthAt(at);
    const hasPayload = this.#hasPayloadAt(at);
    if (!this.#hasMagicAt(at)) return this.#endWith('it sent a request with a wrong magic');
    if (command === Command.DISC) return this.#endWith(undefined);
    if (hasPayload && length > MAX_SKIPPED_BYTES) return this.#endWith(`it sent a payload of ${length} bytes`);
    const heldBytes = command <= Command.WRITE && length <= MAX_PAYLOAD_BYTES ? length : 0;
    if (!this.#sink.tryAdmit(heldBytes)) {
      this.isBlocked = true;
      return false;
    }
    const request = Request.take(this.#sink, view, at, length);
    request.chargedBytes = heldBytes;
    this.#start += this.#headerBytes;
    this.#expectsLargeWrite = hasPayload && heldBytes >= MIN_DIRECT_BYTES && command === Command.WRITE;
    if (hasPayload) {
      if (command === Command.WRITE && heldBytes > 0) request.block = Block.take(length);
      this.#incomplete = request;
      this.#missingBytes = length;
    } else {
      this.#sink.accept(request);
    }
    return true;
  }

  #completePayload(request: Request): boolean {
    const bufferedBytes = Math.min(this.#missingBytes, this.#end - this.#start);
    if (bufferedBytes > 0 && request.block !== undefined) {
      libc.memcpy(
        request.block.address + request.length - this.#missingBytes,
        this.#buffer.address + this.#start,
        bufferedBytes,
      );
    }
    this.#start += bufferedBytes;
    this.#missingBytes -= bufferedBytes;
    if (this.#missingBytes > 0) return false;
    this.#incomplete = undefined;
    this.#sink.accept(request);
    return true;
  }

  #endWith(fault: string | undefined): false {
    this.#sink.endOfRequests(fault);
    return false;
  }

  /** Reads no more. A write whose payload is incomplete is dropped whole. */
  stop(): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#incomplete?.release();
    this.#buffer.release();
  }
}
