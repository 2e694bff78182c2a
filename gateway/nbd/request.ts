import { Block } from '../../native/arena.js';
import { describeErrno, Errno, errnoOf, messageOf } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { type BlockDevice, type Borrower, type Lender, type Range, ZeroFlag } from '../device.js';
import { type ExportStats, Operation } from '../export-stats.js';
import type { EventLoop } from '../io/reactor.js';
import { NO_COHORT } from '../pending-requests.js';
import { ReadPieces } from '../read-pieces.js';
import { blockStatus, type Extent } from './block-status.js';
import { Command, CommandFlag, MAX_PAYLOAD_BYTES, READ_ONLY_REFUSAL, wireErrno } from './protocol.js';
import type { ReplyWriter, RequestHeader } from './reply-writer.js';
import type { Session } from './session.js';

/** What a request needs of its connection. */
export interface RequestHost {
  readonly device: BlockDevice;
  readonly session: Session;
  readonly replies: ReplyWriter;
  readonly stats: ExportStats;
  readonly loop: EventLoop;
  readonly takesFiles: boolean;
  /** The reply is queued. The host calls `release` once it is sent. */
  answered(request: Request): void;
  released(request: Request): void;
}

interface CommandRule {
  name: string;
  operation: number;
  /** FUA is legal on every command. */
  flags: number;
  changesData: boolean;
  pastEndErrno: number;
}

const { FUA, NO_HOLE, DONT_FRAGMENT, REQ_ONE, FAST_ZERO, PAYLOAD } = CommandFlag;
const rule = (name: string, operation: number, flags: number, changesData: boolean, pastEndErrno: number) => ({
  name,
  operation,
  flags: flags | FUA,
  changesData,
  pastEndErrno,
});
const RULES: Record<number, CommandRule> = {
  [Command.READ]: rule('READ', Operation.READ, DONT_FRAGMENT, false, Errno.EINVAL),
  [Command.WRITE]: rule('WRITE', Operation.WRITE, PAYLOAD, true, Errno.ENOSPC),
  [Command.FLUSH]: rule('FLUSH', Operation.FLUSH, 0, false, Errno.EINVAL),
  [Command.TRIM]: rule('TRIM', Operation.TRIM, 0, true, Errno.EINVAL),
  [Command.CACHE]: rule('CACHE', Operation.OTHER, 0, false, Errno.EINVAL),
  [Command.WRITE_ZEROES]: rule('WRITE_ZEROES', Operation.ZERO, NO_HOLE | FAST_ZERO, true, Errno.ENOSPC),
  [Command.BLOCK_STATUS]: rule('BLOCK_STATUS', Operation.OTHER, REQ_ONE, false, Errno.EINVAL),
};

const spareRequests: Request[] = [];

/** One request, from its header to its reply. It is pooled and is its own completion, so serving allocates nothing. */
export class Request implements RequestHeader, Borrower {
  command = 0;
  flags = 0;
  cookieHigh = 0;
  cookieLow = 0;
  offsetHigh = 0;
  offsetLow = 0;
  offset = 0;
  length = 0;
  /** What it counts for against the limits on bytes in flight. */
  chargedBytes = 0;
  /** The payload of a write, or the target of a read that nothing was lent for. */
  block: Block | undefined;
  #host!: RequestHost;
  #arrivedAtMs = 0;
  #cohort = NO_COHORT;
  #needsFlush = false;
  readonly #pieces = new ReadPieces();

  /** Decodes the header at `at`, whose length the connection has read already. */
  static take(host: RequestHost, header: DataView, at: number, length: number): Request {
    const request = spareRequests.pop() ?? new Request();
    request.#host = host;
    request.#arrivedAtMs = host.loop.nowMs;
    request.flags = header.getUint16(at + 4);
    request.command = header.getUint16(at + 6);
    request.cookieHigh = header.getInt32(at + 8);
    request.cookieLow = header.getInt32(at + 12);
    request.offsetHigh = header.getInt32(at + 16);
    request.offsetLow = header.getInt32(at + 20);
    request.offset = (request.offsetHigh >>> 0) * 2 ** 32 + (request.offsetLow >>> 0);
    request.length = length;
    return request;
  }

  get changesData(): boolean {
    return RULES[this.command]?.changesData === true;
  }

  start(): void {
    const rule = RULES[this.command];
    const { device, session, stats } = this.#host;
    this.#cohort = stats.pending.begin();
    if (rule === undefined) this.refuse(Errno.EINVAL, `unknown command ${this.command}`);
    else if (!this.#areFlagsLegal(rule)) this.refuse(Errno.EINVAL, `${rule.name} cannot have the flags ${this.flags}`);
    else if (rule.changesData && session.readOnly) this.refuse(Errno.EPERM, READ_ONLY_REFUSAL);
    else if (this.command === Command.FLUSH) this.#flush();
    else if (this.length > MAX_PAYLOAD_BYTES && this.command <= Command.WRITE) this.#refuseOversized(rule);
    else if (this.length > device.sizeBytes - this.offset) void this.#startIfGrown(rule);
    else this.#run(rule);
  }

  #areFlagsLegal(rule: CommandRule): boolean {
    const { replyFormat } = this.#host.session;
    const unavailable = replyFormat === 'extended' ? 0 : replyFormat === 'simple' ? PAYLOAD | DONT_FRAGMENT : PAYLOAD;
    return (this.flags & (~rule.flags | unavailable)) === 0;
  }

  #refuseOversized({ name }: CommandRule): void {
    const errno =
      this.#host.session.replyFormat === 'simple' || this.command === Command.WRITE ? Errno.EINVAL : Errno.EOVERFLOW;
    this.refuse(errno, `${name} of ${this.length} bytes exceeds the maximum of ${MAX_PAYLOAD_BYTES}`);
  }

  #flush(): void {
    if (this.offset !== 0 || this.length !== 0) this.refuse(Errno.EINVAL, 'FLUSH takes no offset and no length');
    // A reader has nothing to make durable, and must not use up an error that a writer has to hear of.
    else if (this.#host.session.readOnly) this.complete(0);
    else this.#host.device.flush(this);
  }

  /** The kernel's client can be told of a larger size without reconnecting. */
  async #startIfGrown(rule: CommandRule): Promise<void> {
    const { device, loop } = this.#host;
    loop.yieldToNode();
    await device.refresh().catch(() => {});
    if (this.length <= device.sizeBytes - this.offset) this.#run(rule);
    else
      this.refuse(
        rule.pastEndErrno,
        `${rule.name} of ${this.length} bytes at ${this.offset} ends beyond ${device.sizeBytes}`,
      );
  }

  #run(rule: CommandRule): void {
    const { device } = this.#host;
    const { command, offset, length, flags } = this;
    this.#needsFlush = rule.changesData && (flags & FUA) !== 0;
    if (command === Command.BLOCK_STATUS) void this.#reportStatus();
    else if (length === 0) this.complete(0);
    else if (command === Command.READ) this.#read();
    else if (command === Command.WRITE) device.write(offset, length, (this.block as Block).address, this);
    else if (command === Command.TRIM) device.trim(offset, length, this);
    else if (command === Command.CACHE) device.prefetch(offset, length, this);
    else {
      const zeroFlags = (flags & NO_HOLE ? ZeroFlag.KEEP_ALLOCATED : 0) | (flags & FAST_ZERO ? ZeroFlag.FAST_ONLY : 0);
      device.zero(offset, length, zeroFlags, this);
    }
  }

  #read(): void {
    const { device } = this.#host;
    if (device.lend(this.offset, this.length, this)) return;
    this.block = Block.take(this.length);
    this.#pieces.add(this.block.address, this.length, undefined);
    device.read(this.offset, this.length, this.block.address, this);
  }

  async #reportStatus(): Promise<void> {
    const { device, session, replies, loop } = this.#host;
    if (session.contexts.length === 0 || this.length === 0) {
      this.refuse(Errno.EINVAL, 'BLOCK_STATUS needs a meta context and a length');
      return;
    }
    loop.yieldToNode();
    const answers: { id: number; extents: Extent[] }[] = [];
    try {
      for (const context of session.contexts) {
        answers.push({
          id: context.id,
          extents: await blockStatus(device, context, this, (this.flags & REQ_ONE) !== 0),
        });
      }
    } catch (error) {
      this.#fail(errnoOf(error), messageOf(error));
      return;
    }
    replies.blockStatus(this, answers);
    this.#finish(0);
  }

  get takesFiles(): boolean {
    return this.#host.takesFiles;
  }

  takeMemory(address: Address, length: number, lender: Lender): void {
    this.#pieces.add(address, length, lender);
  }

  takeFile(fd: number, offset: number): void {
    this.#pieces.fileFd = fd;
    this.#pieces.fileOffset = offset;
  }

  complete(errno: number): void {
    const { device, replies } = this.#host;
    const needsFlush = this.#needsFlush;
    this.#needsFlush = false;
    if (errno !== 0) {
      this.#fail(errno, describeErrno(errno));
    } else if (needsFlush) {
      device.flush(this);
    } else {
      if (this.command === Command.READ && this.length > 0) replies.data(this, this.#pieces);
      else replies.acknowledge(this);
      this.#finish(0);
    }
  }

  /** Answers a request that is at fault itself. */
  refuse(errno: number, reason: string): void {
    this.#host.stats.refusals.put(this.#action, this.#range, reason);
    this.#answerWithError(errno, reason);
  }

  /** Answers a request that the device could not carry out. `cause` is for the log. */
  #fail(errno: number, cause: string): void {
    const isDeclined = errno === Errno.ENOTSUP && (this.flags & FAST_ZERO) !== 0;
    if (!isDeclined) this.#host.stats.failures.put(this.#action, this.#range, cause);
    this.#answerWithError(errno, describeErrno(errno));
  }

  get #action(): string {
    return RULES[this.command]?.name.toLowerCase() ?? 'request';
  }

  get #range(): Range | undefined {
    return this.command === Command.FLUSH ? undefined : this;
  }

  #answerWithError(errno: number, reason: string): void {
    this.#host.replies.fail(this, wireErrno(errno, this.flags), reason);
    this.#finish(errno);
  }

  #finish(errno: number): void {
    const { stats, loop } = this.#host;
    const operation = RULES[this.command]?.operation ?? Operation.OTHER;
    stats.pending.end(this.#cohort);
    this.#cohort = NO_COHORT;
    loop.readClock();
    // Declining FAST_ZERO is an answer, not a fault.
    const fault = errno === Errno.ENOTSUP ? 0 : errno;
    stats.record(
      operation,
      errno === 0 && operation !== Operation.OTHER ? this.length : 0,
      fault,
      loop.nowMs - this.#arrivedAtMs,
    );
    this.#host.answered(this);
  }

  release(): void {
    this.#pieces.release();
    this.block?.release();
    this.block = undefined;
    this.#host.released(this);
    spareRequests.push(this);
  }
}
