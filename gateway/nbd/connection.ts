import { Block } from '../../native/arena.js';
import { describeErrno, Errno } from '../../native/errors.js';
import { MIB } from '../../native/memory.js';
import type { BlockDevice } from '../device.js';
import type { ExportStats } from '../export-stats.js';
import { CopyDropper } from '../hosting/copy-dropper.js';
import type { Waiter } from '../hosting/departures.js';
import { registerCopies } from '../hosting/remote-copies.js';
import type { VolumeUsers } from '../hosting/volume-users.js';
import { QueueDepthGauge, type Receiver } from '../io/pacer.js';
import { type EventLoop, HANG_UP, Ready } from '../io/reactor.js';
import { SendQueue } from '../io/send-queue.js';
import type { Transport } from '../io/transport.js';
import { Allowance, type Holder, IN_FLIGHT_LIMITS, type InFlightLimits } from './allowance.js';
import { ReplyWriter } from './reply-writer.js';
import type { Request } from './request.js';
import { RequestReader, type RequestSink } from './request-reader.js';
import type { Session } from './session.js';

/** A fast sender gives way to other connections after this many system calls. */
const MAX_RECEIVES_PER_TURN = 4;
/** How often a connection looks for memory when it is others that hold it all. */
const STARVED_RETRY_MS = 20;
/**
 * A TCP client's hang-up queues behind the data that a blocked connection has not read, and shows only
 * when a reply provokes a reset. So after a long block, reading waits for that reset to arrive.
 */
const LONG_BLOCK_MS = 2000;
const RESET_WAIT_MS = 250;
/** A backlog is what the socket's buffer held at the hang-up: a few MiB, unless the kernel is tuned for more. */
const MAX_BACKLOG_BYTES = 256 * MIB;

/**
 * A client that hangs up without DISC has given up on what it sent, and the kernel sends it again on another
 * connection. Carried out now, such a write could land on top of a newer one. So after a hang-up nothing begins
 * until the whole backlog has been read, and shows whether the client has `disconnected` or `vanished`.
 */
type ClientState = 'present' | 'hung-up' | 'disconnected' | 'vanished';

/** While it is `resting`, a timer will look at the requests again. `stopped` is final. */
type InputState = 'reading' | 'resting' | 'stopped';
/** While it is `full`, the socket takes no more replies. `closed` is final. */
type OutputState = 'flowing' | 'full' | 'closed';
/** Whether `runDeferred` is to run at the end of this turn of the loop. */
type TurnState = 'idle' | 'due' | 'ended';
/** While it is `paused`, the socket is not touched. One that is `pausing` first runs what its client left behind. */
type PauseState = 'running' | 'pausing' | 'paused';

/** All that a connection holds of its stream while no request is running. */
export interface StreamState {
  /** Requests that have not begun. The last may be incomplete. */
  input: Uint8Array;
  /** Replies that the socket has not taken. The first may be incomplete. */
  output: Uint8Array;
}

const faultOf = (result: number) => (result === 0 || result === -Errno.ECONNRESET ? undefined : describeErrno(-result));

export interface ConnectionParts {
  transport: Transport;
  session: Session;
  device: BlockDevice;
  stats: ExportStats;
  loop: EventLoop;
  limits?: InFlightLimits;
  /** Where another connection has left the socket. This one then starts out paused. */
  stream?: StreamState | undefined;
  /** Nothing of the connection is in flight any more. `fault` says why, if it did not end in order. */
  onEnded(fault: string | undefined): void;
}

/** The transmission phase of one NBD connection: flow control, batching, and how it ends. */
export class Connection implements RequestSink, Holder, Receiver, Waiter {
  readonly device: CopyDropper;
  readonly session: Session;
  readonly stats: ExportStats;
  readonly loop: EventLoop;
  readonly takesFiles: boolean;
  readonly replies: ReplyWriter;
  readonly #transport: Transport;
  readonly #onEnded: ConnectionParts['onEnded'];
  readonly #queue = new SendQueue();
  readonly #reader: RequestReader;
  readonly #allowance: Allowance;
  readonly #users: VolumeUsers;
  readonly #unregisterCopies: (() => void) | undefined;
  readonly #depth = new QueueDepthGauge();
  #lastReadyMs = 0;
  #lastParseMs = 0;
  #watchedEvents = 0;
  #fault: string | undefined;
  #client: ClientState = 'present';
  #input: InputState = 'reading';
  #output: OutputState = 'flowing';
  #turn: TurnState = 'idle';
  #pause: PauseState = 'running';
  #onSettled: (() => void) | undefined;
  /** Requests that have begun, and have no reply yet. */
  #runningCount = 0;

  constructor({
    transport,
    session,
    device,
    stats,
    loop,
    limits = IN_FLIGHT_LIMITS,
    stream,
    onEnded,
  }: ConnectionParts) {
    this.device = new CopyDropper(device);
    this.session = session;
    this.stats = stats;
    this.loop = loop;
    this.takesFiles = transport.sendFile !== undefined;
    this.replies = new ReplyWriter(this.#queue, session.replyFormat);
    this.#transport = transport;
    this.#onEnded = onEnded;
    this.#users = this.device.users;
    this.#unregisterCopies = session.copies && registerCopies(session.copies, this.#users);
    this.#allowance = new Allowance(this, limits);
    this.#reader = new RequestReader(this, transport);
    if (stream !== undefined) this.#continueFrom(stream);
    this.#deferSending();
  }

  #continueFrom({ input, output }: StreamState): void {
    this.#standStill();
    this.#reader.preload(input);
    if (output.length === 0) return;
    const block = Block.take(output.length);
    block.bytes.set(output);
    this.#allowance.charge(output.length);
    this.#queue.pushMemory(block.address, output.length);
    this.#queue.releaseWhenSent(block);
    this.#queue.releaseWhenSent({ release: this.#allowance.refund.bind(this.#allowance, output.length) });
  }

  get #takesRequests(): boolean {
    return this.#input !== 'stopped';
  }

  get stalledSinceMs(): number {
    if (this.#pause === 'paused') return Infinity;
    return this.#output === 'full' || this.#reader.awaitsPayload ? this.#lastReadyMs : Infinity;
  }

  onHangUp(): void {
    if (this.#client !== 'present') return;
    this.#client = 'hung-up';
    if (this.#takesRequests) this.#users.departures.join(this);
    this.#deferSending();
  }

  wake(): void {
    this.#deferSending();
  }

  onReady(events: number): void {
    this.#lastReadyMs = this.loop.nowMs;
    if (events & HANG_UP) this.onHangUp();
    if (events & Ready.WRITE && this.#output === 'full') this.#output = 'flowing';
    if (events & (Ready.READ | HANG_UP)) this.#receive();
    if (events & (Ready.CLOSED | Ready.ERROR)) this.#stopSending();
    this.#deferSending();
  }

  tryReceive(): boolean {
    if (!this.#receive()) return false;
    this.#lastReadyMs = this.loop.nowMs;
    this.#deferSending();
    return true;
  }

  /** False if there was nothing to read, or no reading is allowed. */
  #receive(): boolean {
    const reader = this.#reader;
    let rounds = 0;
    while (this.#takesRequests && !reader.isBlocked && this.#client === 'present') {
      const result = reader.receive();
      if (result === -Errno.EAGAIN) break;
      rounds++;
      if (result <= 0) {
        this.#stopReading(faultOf(result));
        break;
      }
      // Leases are judged by this clock, so it must not be older than the requests.
      this.loop.readClock();
      this.#lastParseMs = this.loop.nowMs;
      reader.parse();
      const isSendersTurn = reader.wasFilled && rounds < MAX_RECEIVES_PER_TURN;
      if (!isSendersTurn && !this.#transport.hasBufferedInput) break;
    }
    return rounds > 0;
  }

  mustWait(): boolean {
    return this.#client === 'hung-up' || (this.#client !== 'vanished' && this.#users.departures.holdsBack(this));
  }

  tryAdmit(bytes: number): boolean {
    if (this.#allowance.tryCharge(bytes)) return true;
    // The connections that wait for this one may be those that hold the memory.
    if (this.#client !== 'disconnected' || this.#output !== 'closed' || this.#allowance.requestCount > 0) return false;
    this.#allowance.charge(bytes);
    return true;
  }

  accept(request: Request): void {
    this.#runningCount++;
    if (this.#client === 'vanished' && request.changesData)
      request.refuse(Errno.EIO, 'the connection was closed without DISC');
    else request.start();
  }

  endOfRequests(fault?: string): void {
    this.#stopReading(fault);
  }

  answered(request: Request): void {
    this.#runningCount--;
    this.#queue.releaseWhenSent(request);
    this.#deferSending();
  }

  released(request: Request): void {
    this.#allowance.refund(request.chargedBytes);
  }

  /** Answers the requests already begun, and then closes. A client that reconnects sends the rest again. */
  drain(): void {
    if (this.#client === 'present') this.#stopReading(undefined);
  }

  /** Closes the socket now. It still ends only when the device has finished the requests begun. */
  cut(fault?: string): void {
    const loss = this.#client === 'disconnected' ? 'requests ahead of its DISC were not carried out' : undefined;
    this.#stopReading(fault ?? loss);
    this.#stopSending();
  }

  /**
   * Begins no more requests, and resolves once those begun have their replies: to what another connection needs to go
   * on, or to undefined if no request can follow. One of `resume`, `retire` and `abandon` ends the pause.
   */
  async pause(): Promise<StreamState | undefined> {
    // The order in which clients have hung up cannot be passed on.
    if (this.#takesRequests && (this.#client === 'hung-up' || this.#client === 'disconnected')) this.#pause = 'pausing';
    else this.#standStill();
    this.#deferSending();
    await new Promise<void>((resolve) => {
      this.#onSettled = resolve;
    });
    if (this.#pause !== 'paused' || !this.#takesRequests) return undefined;
    return { input: this.#reader.copyUnparsed(), output: await this.#queue.copy() };
  }

  /** Before this turn ends, the loop must announce the hang-ups that came meanwhile. */
  resume(): void {
    if (this.#pause === 'running') return;
    this.#pause = 'running';
    this.#lastParseMs = this.loop.nowMs;
    this.#lastReadyMs = this.loop.nowMs;
    this.#settle();
    this.#watch();
    this.#deferSending();
  }

  /** Sends the replies that it has, and closes. */
  retire(): void {
    this.#stopReading(undefined);
    this.resume();
  }

  /** Ends without a trace on the socket, which another connection has now. */
  abandon(): void {
    this.#output = 'closed';
    this.retire();
  }

  #standStill(): void {
    this.#pause = 'paused';
    this.#reader.isBlocked = true;
    this.#watch();
    this.#deferSending();
  }

  #runPaused(): void {
    this.#turn = 'idle';
    if (this.#runningCount > 0 || this.#onSettled === undefined) return;
    // What the socket takes now need not be copied. An error will come again.
    if (this.#output === 'closed') this.#queue.discard();
    else this.#queue.flush(this.#transport);
    this.#settle();
  }

  #settle(): void {
    this.loop.yieldToNode();
    this.#onSettled?.();
    this.#onSettled = undefined;
  }

  #leaveDepartures(): void {
    this.#users.departures.leave(this);
    if (this.#pause === 'pausing') this.#standStill();
  }

  #stopReading(fault: string | undefined): void {
    if (!this.#takesRequests) return;
    this.#input = 'stopped';
    this.#fault ??= fault;
    this.#reader.stop();
    this.#unregisterCopies?.();
    this.#allowance.holdBacklog(0);
    this.#leaveDepartures();
    this.#deferSending();
  }

  /** Ends the stream, so that no client waits for a reply. What it has sent can still be read. */
  #stopSending(): void {
    if (this.#output === 'closed') return;
    this.#output = 'closed';
    this.#transport.end();
    if (this.#takesRequests && this.#client !== 'vanished') this.#users.departures.join(this);
    this.onHangUp();
    this.#deferSending();
  }

  /** Replies gather until the end of the turn, and leave in one system call. */
  #deferSending(): void {
    if (this.#turn !== 'idle') return;
    this.#turn = 'due';
    this.loop.defer(this);
  }

  runDeferred(): void {
    if (this.#pause === 'paused') this.#runPaused();
    else this.#runTurn();
  }

  #runTurn(): void {
    const batchRequests = this.#allowance.requestCount;
    const hasReplies = !this.#queue.isEmpty;
    this.#send();
    this.#turn = 'idle';
    if (hasReplies && this.#allowance.requestCount === 0)
      this.loop.expectRequest(this, this.#depth.isDeep(batchRequests, this.loop.nowMs));
    if (this.#takesRequests && this.#client === 'hung-up') this.#readBacklog();
    if (this.#takesRequests && this.#client === 'present') this.#resumeReading(hasReplies);
    else if (this.#takesRequests && this.#client !== 'hung-up') this.#runBacklog();
    if (this.#takesRequests || this.#allowance.requestCount > 0) this.#watch();
    else if (this.#turn === 'idle') this.#end();
  }

  #send(): void {
    if (this.#output === 'flowing') {
      const result = this.#queue.flush(this.#transport);
      if (result === -Errno.EAGAIN) {
        this.#output = 'full';
      } else if (result === -Errno.EPIPE || result === -Errno.ECONNRESET) {
        this.#stopSending();
      } else if (result < 0) {
        this.cut(`a reply could not be completed: ${describeErrno(-result)}`);
      }
    }
    if (this.#output === 'closed') this.#queue.discard();
  }

  #resumeReading(hasSent: boolean): void {
    const reader = this.#reader;
    const { requestCount } = this.#allowance;
    const { nowMs } = this.loop;
    if (this.#input === 'resting') return;
    if (reader.isBlocked && nowMs - this.#lastParseMs > LONG_BLOCK_MS) {
      if (hasSent || requestCount === 0 || reader.awaitsPayload) this.#rest(RESET_WAIT_MS);
      return;
    }
    if (reader.isBlocked) {
      this.#lastParseMs = nowMs;
      reader.parse();
    }
    if (!reader.isBlocked) {
      if (this.#transport.hasBufferedInput) this.#receive();
    } else if (this.#isStarved) {
      this.#awaitMemory();
    }
  }

  #readBacklog(): void {
    const { mayHoldBacklog } = this.#allowance;
    const result = this.#reader.receiveBacklog(mayHoldBacklog ? MAX_BACKLOG_BYTES : 0);
    this.#allowance.holdBacklog(this.#reader.backlogBytes);
    if (result === -Errno.EAGAIN) {
      // TLS pauses at each of its own messages.
      if (this.#input === 'reading') this.#rest(0);
    } else if (result === -Errno.ENOBUFS && !mayHoldBacklog) {
      this.#awaitMemory();
    } else if (this.#reader.leadsToDisc()) {
      this.#client = 'disconnected';
    } else {
      this.#client = 'vanished';
      this.#fault = faultOf(result);
      this.#leaveDepartures();
    }
  }

  #runBacklog(): void {
    if (this.#pause === 'paused') return;
    this.loop.readClock();
    this.#reader.parse();
    if (!this.#reader.isBlocked) this.#stopReading(undefined);
    else if (this.#isStarved) this.#awaitMemory();
    // A client that is there to be slow with its replies has not died, and must not hold up the others.
    else if (this.#output === 'full') this.#leaveDepartures();
  }

  /** For a connection that is blocked: whether nothing of its own will end that. */
  get #isStarved(): boolean {
    return this.#allowance.requestCount === 0 && !this.mustWait();
  }

  #awaitMemory(): void {
    this.#leaveDepartures();
    if (this.#input !== 'reading') return;
    this.#rest(STARVED_RETRY_MS);
    Allowance.cutHoarders(this.loop.nowMs);
  }

  #rest(delayMs: number): void {
    this.#input = 'resting';
    this.loop.after(delayMs, () => {
      if (this.#input === 'resting') this.#input = 'reading';
      this.#lastParseMs = this.loop.nowMs;
      this.#deferSending();
    });
  }

  #watch(): void {
    let events = this.#output === 'full' ? Ready.WRITE : 0;
    if (this.#takesRequests && this.#client === 'present')
      events |= Ready.PEER_DONE | (this.#reader.isBlocked ? 0 : Ready.READ);
    if (this.#pause === 'paused') events = 0;
    if (events === this.#watchedEvents) return;
    this.#watchedEvents = events;
    if (events === 0) this.loop.unwatch(this.#transport.fd);
    else this.loop.watch(this.#transport.fd, events, this);
  }

  #end(): void {
    this.#turn = 'ended';
    this.loop.unwatch(this.#transport.fd);
    if (this.#output !== 'closed') this.#transport.end();
    this.#queue.close();
    this.#allowance.close();
    this.#settle();
    this.#onEnded(this.#fault);
  }
}
