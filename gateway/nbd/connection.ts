import { describeErrno, Errno } from '../../native/errors.js';
import { MIB } from '../../native/memory.js';
import type { BlockDevice } from '../device.js';
import type { ExportStats } from '../export-stats.js';
import { type EventLoop, Ready } from '../io/reactor.js';
import { SendQueue } from '../io/send-queue.js';
import type { Transport } from '../io/transport.js';
import { ReplyWriter } from './reply-writer.js';
import type { Request } from './request.js';
import { RequestReader, type RequestSink } from './request-reader.js';
import type { Session } from './session.js';

/** A request counts against these from its header until its reply is sent. At a limit, reading pauses. */
const MAX_REQUESTS = 512;
const MAX_CONNECTION_BYTES = 40 * MIB;
const MAX_THREAD_BYTES = 96 * MIB;
/** Whatever others hold, a connection may have this much, or one request, in flight. */
const GUARANTEED_BYTES = 1 * MIB;
/** A fast sender gives way to other connections after this many system calls. */
const MAX_RECEIVES_PER_TURN = 4;

const HANG_UP = Ready.PEER_DONE | Ready.CLOSED | Ready.ERROR;

let threadBytes = 0;

export interface ConnectionParts {
  transport: Transport;
  session: Session;
  device: BlockDevice;
  stats: ExportStats;
  loop: EventLoop;
  /** Nothing of the connection is in flight any more. `fault` says why, if it did not end in order. */
  onEnded(fault: string | undefined): void;
}

/** The transmission phase of one NBD connection: flow control, batching, and how it ends. */
export class Connection implements RequestSink {
  readonly device: BlockDevice;
  readonly session: Session;
  readonly stats: ExportStats;
  readonly loop: EventLoop;
  readonly takesFiles: boolean;
  readonly replies: ReplyWriter;
  readonly #transport: Transport;
  readonly #onEnded: ConnectionParts['onEnded'];
  readonly #queue = new SendQueue();
  readonly #reader: RequestReader;
  #requestCount = 0;
  #heldBytes = 0;
  #watchedEvents = 0;
  #isReading = true;
  #canSend = true;
  #isSocketFull = false;
  #isDeferred = false;
  #hasEnded = false;
  #fault: string | undefined;
  /** Changes read after the client hung up. Defined from then on. */
  #suspectChanges: Request[] | undefined;

  constructor({ transport, session, device, stats, loop, onEnded }: ConnectionParts) {
    this.device = device;
    this.session = session;
    this.stats = stats;
    this.loop = loop;
    this.takesFiles = transport.sendFile !== undefined;
    this.replies = new ReplyWriter(this.#queue, session.replyFormat);
    this.#transport = transport;
    this.#onEnded = onEnded;
    this.#reader = new RequestReader(this, transport);
    this.#deferSending();
  }

  onReady(events: number): void {
    if (events & HANG_UP) this.#suspectChanges ??= [];
    if (events & Ready.WRITE) this.#isSocketFull = false;
    if (events & (Ready.READ | HANG_UP)) this.#receive();
    if (events & (Ready.CLOSED | Ready.ERROR)) this.#stopSending();
    this.#deferSending();
  }

  #receive(): void {
    const reader = this.#reader;
    for (let round = 1; this.#isReading && !reader.isBlocked; round++) {
      const result = reader.receive();
      if (result === -Errno.EAGAIN) return;
      if (result <= 0) {
        this.#stopReading(result === 0 || result === -Errno.ECONNRESET ? undefined : describeErrno(-result));
        return;
      }
      // Leases are judged by this clock, so it must not be older than the requests.
      this.loop.readClock();
      reader.parse();
      const isSendersTurn = reader.wasFilled && round < MAX_RECEIVES_PER_TURN;
      if (!isSendersTurn && !this.#transport.hasBufferedInput) return;
    }
  }

  tryAdmit(bytes: number): boolean {
    const heldBytes = this.#heldBytes + bytes;
    if (this.#requestCount > 0) {
      if (this.#requestCount >= MAX_REQUESTS || heldBytes > MAX_CONNECTION_BYTES) return false;
      if (heldBytes > GUARANTEED_BYTES && threadBytes + bytes > MAX_THREAD_BYTES) return false;
    }
    this.#requestCount++;
    this.#heldBytes = heldBytes;
    threadBytes += bytes;
    return true;
  }

  /**
   * A client that hangs up without DISC has given up on what it sent, and the kernel sends it again on
   * another connection. Carried out now, such a write could land on top of a newer one.
   */
  accept(request: Request): void {
    if (this.#suspectChanges !== undefined && request.changesData) this.#suspectChanges.push(request);
    else request.start();
  }

  endOfRequests(fault?: string): void {
    if (fault === undefined) for (const request of this.#suspectChanges?.splice(0) ?? []) request.start();
    this.#stopReading(fault);
  }

  answered(request: Request): void {
    this.#queue.releaseWhenSent(request);
    this.#deferSending();
  }

  released(request: Request): void {
    this.#requestCount--;
    this.#heldBytes -= request.chargedBytes;
    threadBytes -= request.chargedBytes;
  }

  /** Answers the requests already begun, and then closes. A client that reconnects sends the rest again. */
  drain(): void {
    this.#stopReading(undefined);
  }

  /** Closes the socket now. It still ends only when the device has finished the requests begun. */
  cut(): void {
    this.#stopReading(undefined);
    this.#stopSending();
    this.#transport.end();
  }

  #stopReading(fault: string | undefined): void {
    if (!this.#isReading) return;
    this.#isReading = false;
    this.#fault = fault;
    this.#reader.stop();
    for (const request of this.#suspectChanges?.splice(0) ?? []) {
      request.refuse(Errno.EIO, 'the connection was closed without DISC');
    }
    this.#deferSending();
  }

  #stopSending(): void {
    this.#canSend = false;
    this.#suspectChanges ??= [];
    this.#deferSending();
  }

  /** Replies gather until the end of the turn, and leave in one system call. */
  #deferSending(): void {
    if (this.#isDeferred || this.#hasEnded) return;
    this.#isDeferred = true;
    this.loop.defer(this);
  }

  runDeferred(): void {
    this.#send();
    this.#isDeferred = false;
    if (this.#isReading) this.#resumeReading();
    if (this.#isReading || this.#requestCount > 0) this.#watch();
    else if (!this.#isDeferred) this.#end();
  }

  #send(): void {
    if (this.#canSend && !this.#isSocketFull) {
      const result = this.#queue.flush(this.#transport);
      this.#isSocketFull = result === -Errno.EAGAIN;
      if (result === -Errno.EPIPE || result === -Errno.ECONNRESET) {
        this.#stopSending();
      } else if (result < 0 && !this.#isSocketFull) {
        this.#stopReading(`a reply could not be completed: ${describeErrno(-result)}`);
        this.cut();
      }
    }
    if (!this.#canSend) this.#queue.discard();
  }

  #resumeReading(): void {
    const reader = this.#reader;
    if (reader.isBlocked) reader.parse();
    if (!reader.isBlocked && this.#transport.hasBufferedInput) this.#receive();
    // Suspect changes wait for a DISC that the limits would never let through.
    if (reader.isBlocked && this.#suspectChanges?.length === this.#requestCount) {
      for (const request of this.#suspectChanges.splice(0)) request.refuse(Errno.EIO, 'the connection was closed');
    }
  }

  #watch(): void {
    let events = this.#canSend && this.#isSocketFull ? Ready.WRITE : 0;
    if (this.#isReading && !this.#reader.isBlocked) events |= Ready.READ;
    if (this.#isReading && this.#suspectChanges === undefined) events |= Ready.PEER_DONE;
    if (events === this.#watchedEvents) return;
    this.#watchedEvents = events;
    if (events === 0) this.loop.unwatch(this.#transport.fd);
    else this.loop.watch(this.#transport.fd, events, this);
  }

  #end(): void {
    this.#hasEnded = true;
    this.loop.unwatch(this.#transport.fd);
    this.#transport.end();
    this.#queue.close();
    this.loop.yieldToNode();
    this.#onEnded(this.#fault);
  }
}
