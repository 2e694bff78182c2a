import { Countdown } from '../../cache/contracts.js';
import { BlockgateError, describeErrno, Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { alignDown, GIB } from '../../native/memory.js';
import { type Completion, type Range, ZeroFlag } from '../device.js';
import { BaseDevice } from '../devices/base.js';
import { completed, flushDevice } from '../io/device-io.js';
import { Ready, reactor } from '../io/reactor.js';
import { SendQueue } from '../io/send-queue.js';
import type { Transport } from '../io/transport.js';
import { log } from '../log.js';
import { DataRangeList } from '../ranges.js';
import { type AwaitedReply, ReplyReader, type ReplySink } from './client-replies.js';
import { Command, CommandFlag, MAX_PAYLOAD_BYTES, Magic, REQUEST_BYTES } from './protocol.js';

/** The most that a request without payload covers. Its length field has 32 bits. */
const MAX_SPAN_BYTES = 2 * GIB;
const MAX_RECEIVES_PER_TURN = 8;
const STATUS_ZERO = 2;
/** Bounds the memory of one answer to `dataRanges`. */
const MAX_RANGES = 65536;

/** What the handshake agreed on. */
export interface ClientTerms {
  sizeBytes: number;
  readOnly: boolean;
  replyFormat: 'simple' | 'structured';
  /** The id of `base:allocation`, if that was selected. */
  allocationContextId?: number | undefined;
  minBlockBytes?: number;
  maxPayloadBytes?: number;
}

/** Pooled, under a cookie that it keeps. */
export class SentRequest implements AwaitedReply {
  command = 0;
  offset = 0;
  length = 0;
  address = 0;
  filledBytes = 0;
  strayParts: Range[] = [];
  errno = 0;
  errorText = '';
  statusChunks: Buffer[] = [];
  /** Defined while it is in flight. */
  done: Completion | undefined;

  constructor(readonly cookie: number) {}
}

/**
 * The export behind an NBD connection whose handshake is over. Requests are pipelined, and those of one turn
 * leave in one system call. Once the connection is gone, all fail with EIO.
 */
export class NbdClientDevice extends BaseDevice implements ReplySink<SentRequest> {
  /** NBD does not announce a resize, so whoever learns of one sets this. */
  sizeBytes: number;
  override readonly readOnly: boolean;
  readonly #transport: Transport;
  readonly #contextId: number | undefined;
  readonly #maxPayloadBytes: number;
  readonly #queue = new SendQueue();
  readonly #reader: ReplyReader<SentRequest>;
  readonly #byCookie: SentRequest[] = [];
  readonly #spare: SentRequest[] = [];
  #isDeferred = false;
  #isSocketFull = false;
  #hasEnded = false;

  /** The descriptor stays the caller's to close, after the device. */
  constructor(transport: Transport, terms: ClientTerms) {
    super();
    this.sizeBytes = terms.sizeBytes;
    this.readOnly = terms.readOnly;
    this.#transport = transport;
    this.#contextId = terms.allocationContextId;
    const { minBlockBytes = 1, maxPayloadBytes = MAX_PAYLOAD_BYTES } = terms;
    this.#maxPayloadBytes = alignDown(Math.min(maxPayloadBytes, MAX_PAYLOAD_BYTES), minBlockBytes);
    this.#reader = new ReplyReader(this, transport, terms.replyFormat === 'structured');
    reactor.watch(transport.fd, Ready.READ, this);
  }

  read(offset: number, length: number, address: Address, done: Completion): void {
    this.#request(Command.READ, 0, offset, length, address, done);
  }

  override write(offset: number, length: number, address: Address, done: Completion): void {
    this.#request(Command.WRITE, 0, offset, length, address, done);
  }

  override zero(offset: number, length: number, flags: number, done: Completion): void {
    const noHole = flags & ZeroFlag.KEEP_ALLOCATED ? CommandFlag.NO_HOLE : 0;
    const fast = flags & ZeroFlag.FAST_ONLY ? CommandFlag.FAST_ZERO : 0;
    // One piece could be declined after another has been zeroed.
    if (fast && length > MAX_SPAN_BYTES) done.complete(Errno.ENOTSUP);
    else this.#request(Command.WRITE_ZEROES, noHole | fast, offset, length, 0, done);
  }

  override trim(offset: number, length: number, done: Completion): void {
    this.#request(Command.TRIM, 0, offset, length, 0, done);
  }

  override flush(done: Completion): void {
    if (this.readOnly) done.complete(0);
    else this.#request(Command.FLUSH, 0, 0, 0, 0, done);
  }

  override async dataRanges(offset: number, length: number, maxRanges = MAX_RANGES): Promise<Range[]> {
    if (this.#contextId === undefined) return [{ offset, length }];
    const list = new DataRangeList({ offset, length }, Math.min(maxRanges, MAX_RANGES));
    for (let at = offset, end = offset + length; at < end; ) {
      const extents = await this.#extentsFrom(at, Math.min(end - at, MAX_SPAN_BYTES));
      for (let field = 0; field < extents.length && at < end; field += 8) {
        const extentBytes = Math.min(extents.readUInt32BE(field), end - at);
        const isData = extentBytes > 0 && (extents.readUInt32BE(field + 4) & STATUS_ZERO) === 0;
        if (isData && !list.add({ offset: at, length: extentBytes })) return list.ranges;
        at += extentBytes;
      }
    }
    return list.ranges;
  }

  /** Pairs of a length and a status. The first is not empty. */
  async #extentsFrom(offset: number, length: number): Promise<Buffer> {
    const chunks: Buffer[] = [];
    await completed(`find the data at ${offset}`, (done) => {
      const request = this.#send(Command.BLOCK_STATUS, 0, offset, length, 0, done);
      if (request !== undefined) request.statusChunks = chunks;
    });
    const extents = chunks.find((chunk) => chunk.readUInt32BE(0) === this.#contextId)?.subarray(4);
    if (extents !== undefined && extents.length > 0 && extents.readUInt32BE(0) > 0) return extents;
    throw new BlockgateError(Errno.EPROTO, `the server told nothing about the allocation at ${offset}`);
  }

  #request(command: number, flags: number, offset: number, length: number, address: Address, done: Completion): void {
    const maxBytes = command <= Command.WRITE ? this.#maxPayloadBytes : MAX_SPAN_BYTES;
    if (length <= maxBytes) {
      this.#send(command, flags, offset, length, address, done);
      return;
    }
    const countdown = new Countdown(done);
    for (let at = 0; at < length; at += maxBytes) {
      this.#send(command, flags, offset + at, Math.min(maxBytes, length - at), address + at, countdown.add());
    }
    countdown.complete(0);
  }

  #send(command: number, flags: number, offset: number, length: number, address: Address, done: Completion) {
    if (this.#hasEnded) {
      done.complete(Errno.EIO);
      return undefined;
    }
    const request = this.#spare.pop() ?? new SentRequest(this.#byCookie.length);
    this.#byCookie[request.cookie] = request;
    request.command = command;
    request.offset = offset;
    request.length = length;
    request.address = address;
    request.filledBytes = 0;
    if (request.strayParts.length > 0) request.strayParts = [];
    request.errno = 0;
    request.errorText = '';
    request.done = done;
    this.#queueHeader(command, flags, request.cookie, offset, length);
    if (command === Command.WRITE) this.#queue.pushMemory(address, length);
    if (!this.#isDeferred) reactor.defer(this);
    this.#isDeferred = true;
    return request;
  }

  #queueHeader(command: number, flags: number, cookie: number, offset: number, length: number): void {
    const at = this.#queue.pushHeader(REQUEST_BYTES);
    const view = this.#queue.headerView;
    view.setUint32(at, Magic.REQUEST);
    view.setUint16(at + 4, flags);
    view.setUint16(at + 6, command);
    view.setUint32(at + 8, 0);
    view.setUint32(at + 12, cookie);
    view.setUint32(at + 16, (offset / 2 ** 32) >>> 0);
    view.setUint32(at + 20, offset >>> 0);
    view.setUint32(at + 24, length);
  }

  runDeferred(): void {
    this.#isDeferred = false;
    if (!this.#isSocketFull) this.#transmit();
  }

  #transmit(): void {
    if (this.#hasEnded) return;
    const result = this.#queue.flush(this.#transport);
    const isSocketFull = result === -Errno.EAGAIN;
    // A hang-up shows as the end of the stream, after the replies that are still to be read.
    if (result < 0 && !isSocketFull && result !== -Errno.EPIPE && result !== -Errno.ECONNRESET) {
      this.broken(`a request could not be sent: ${describeErrno(-result)}`);
      return;
    }
    if (isSocketFull === this.#isSocketFull) return;
    this.#isSocketFull = isSocketFull;
    reactor.watch(this.#transport.fd, isSocketFull ? Ready.READ | Ready.WRITE : Ready.READ, this);
  }

  onReady(events: number): void {
    if (events & Ready.WRITE) this.#transmit();
    for (let round = 1; events !== Ready.WRITE && !this.#hasEnded; round++) {
      const result = this.#reader.receive();
      if (result === -Errno.EAGAIN) return;
      if (result === 0 || result === -Errno.ECONNRESET) this.#lose();
      else if (result < 0) this.broken(describeErrno(-result));
      const isSendersTurn = this.#reader.wasFilled && round < MAX_RECEIVES_PER_TURN;
      if (!isSendersTurn && !this.#transport.hasBufferedInput) return;
    }
  }

  awaited(cookie: number): SentRequest | undefined {
    const request = this.#byCookie[cookie];
    return request?.done === undefined ? undefined : request;
  }

  finished(request: SentRequest): void {
    const done = request.done as Completion;
    request.done = undefined;
    this.#spare.push(request);
    done.complete(request.errno);
  }

  broken(fault: string): void {
    this.#lose(fault);
  }

  #lose(fault?: string): void {
    if (!this.#hasEnded) this.onLost(fault);
    this.#end();
  }

  /** Called before the requests in flight fail. There is no `fault` if the server has hung up. */
  protected onLost(fault: string | undefined): void {
    if (fault !== undefined) log.warn(`NBD connection dropped: ${fault}`);
  }

  #end(): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    reactor.unwatch(this.#transport.fd);
    this.#transport.end();
    this.#queue.close();
    this.#reader.stop();
    for (const request of this.#byCookie) {
      request.errno = Errno.EIO;
      if (request.done !== undefined) this.finished(request);
    }
  }

  /** Ends the connection without a flush. */
  disconnect(): void {
    if (this.#hasEnded) return;
    this.#queueHeader(Command.DISC, 0, 0, 0, 0);
    this.#queue.flush(this.#transport);
    this.#end();
  }

  override close(): Promise<void> {
    return flushDevice(this).finally(() => this.disconnect());
  }
}
