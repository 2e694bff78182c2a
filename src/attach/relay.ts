/** Carries bytes between the kernel, which speaks no TLS, and a connection that does. It does not read them. */
import { HANG_UP, Ready, reactor, type Watcher } from '../../gateway/io/reactor.js';
import type { Transport } from '../../gateway/io/transport.js';
import { Block } from '../../native/arena.js';
import { Errno } from '../../native/errors.js';
import { IoVector } from '../../native/io-vector.js';
import { KIB } from '../../native/memory.js';

const BUFFER_BYTES = 256 * KIB;
/** One direction must not starve the other, nor the thread's timers. */
const FILLS_PER_TURN = 4;

const vector = new IoVector();

/** One direction. Its buffer is taken at the start, since it may have to work when memory is short. */
class Flow {
  readonly #block = Block.take(BUFFER_BYTES);
  #startAt = 0;
  #endAt = 0;

  constructor(
    private readonly from: Transport,
    private readonly to: Transport,
  ) {
    this.#block.bytes.fill(0);
  }

  get isBlocked(): boolean {
    return this.#startAt < this.#endAt;
  }

  /** Moves what it can. Returns false once either side has ended. */
  pump(): boolean {
    const { from, to } = this;
    for (let fills = 0; this.isBlocked || fills < FILLS_PER_TURN || from.hasBufferedInput; ) {
      if (!this.isBlocked) {
        const received = from.receive(this.#block.address, BUFFER_BYTES);
        if (received <= 0) return received === -Errno.EAGAIN;
        this.#startAt = 0;
        this.#endAt = received;
        // A short read has emptied the socket, which saves asking it again.
        fills = received < BUFFER_BYTES ? FILLS_PER_TURN : fills + 1;
      }
      const sent = to.send(
        vector.clear().push(this.#block.address + this.#startAt, this.#endAt - this.#startAt),
        false,
      );
      if (sent < 0) return sent === -Errno.EAGAIN;
      this.#startAt += sent;
    }
    return true;
  }

  release(): void {
    this.#block.release();
  }
}

/** One socket, with the flow that leaves it and the one that enters it. */
class Side implements Watcher {
  #events = 0;

  constructor(
    readonly fd: number,
    readonly outgoing: Flow,
    private readonly incoming: Flow,
    private readonly afterTurn: (isOpen: boolean) => void,
  ) {}

  onReady(events: number): void {
    const couldWrite = !(events & Ready.WRITE) || this.incoming.pump();
    const couldRead = !(events & (Ready.READ | HANG_UP)) || this.outgoing.pump();
    // What is still unread at a hang-up is not missed: the kernel asks again for all that has no answer.
    this.afterTurn(couldWrite && couldRead && !(events & HANG_UP));
  }

  watch(): void {
    const events = HANG_UP | (this.outgoing.isBlocked ? 0 : Ready.READ) | (this.incoming.isBlocked ? Ready.WRITE : 0);
    if (events !== this.#events) reactor.watch(this.fd, events, this);
    this.#events = events;
  }
}

/** Calls `onEnd` when either side ends. Returns the function that stops it, to be called once, at the latest then. */
export function relay(one: Transport, other: Transport, onEnd: () => void): () => void {
  const [forth, back] = [new Flow(one, other), new Flow(other, one)];
  const afterTurn = (isOpen: boolean) => {
    if (isOpen) for (const side of sides) side.watch();
    else onEnd();
  };
  const sides = [new Side(one.fd, forth, back, afterTurn), new Side(other.fd, back, forth, afterTurn)];
  afterTurn(true);
  return () => {
    for (const { fd, outgoing } of sides) {
      reactor.unwatch(fd);
      outgoing.release();
    }
  };
}
