import { withBlock } from '../../native/arena.js';
import { BlockgateError, Errno, systemError } from '../../native/errors.js';
import { IoVector } from '../../native/io-vector.js';
import { Latch } from '../latch.js';
import { type EventLoop, Ready, reactor } from './reactor.js';
import type { Transport } from './transport.js';

const vector = new IoVector();
/** A peer that never lets its socket run dry must not keep the thread from other work. */
const READS_BETWEEN_PAUSES = 64;

/** A transport as promises, for handshakes. It never reads ahead, so the stream can change hands at any point. */
export class Channel {
  /** While it is shut, no byte moves. */
  readonly latch = new Latch();
  #abort: (() => void) | undefined;
  #abortReason: Error | undefined;
  #readCount = 0;

  constructor(
    public transport: Transport,
    private readonly loop: EventLoop = reactor,
  ) {}

  read(length: number): Promise<Buffer> {
    return withBlock(length, async (block) => {
      if (++this.#readCount % READS_BETWEEN_PAUSES === 0) await new Promise(setImmediate);
      for (let at = 0; at < length; ) {
        at += await this.move(Ready.READ, () => this.transport.receive(block.address + at, length - at));
      }
      return Buffer.from(block.bytes.subarray(0, length));
    });
  }

  write(bytes: Buffer): Promise<void> {
    return withBlock(bytes.length, async (block) => {
      bytes.copy(block.bytes);
      for (let at = 0; at < bytes.length; ) {
        const send = () => this.transport.send(vector.clear().push(block.address + at, bytes.length - at), false);
        at += await this.move(Ready.WRITE, send);
      }
    });
  }

  /** Repeats a call on the socket, which returns what those of a transport do, until it has moved some bytes. */
  async move(events: number, attempt: () => number): Promise<number> {
    for (;;) {
      while (this.latch.isShut) await this.latch.opened;
      if (this.#abortReason) throw this.#abortReason;
      const result = attempt();
      if (result > 0) return result;
      if (result === 0) throw new BlockgateError(Errno.ECONNRESET, 'the peer closed the connection');
      if (result !== -Errno.EAGAIN) throw systemError(-result, 'talk to the peer');
      await this.waitFor(events);
    }
  }

  /** `events` are `Ready` bits. */
  async waitFor(events: number): Promise<void> {
    const { fd } = this.transport;
    if (this.#abortReason) throw this.#abortReason;
    await new Promise<void>((resolve) => {
      const onReady = () => {
        this.#abort = undefined;
        this.loop.unwatch(fd);
        this.loop.yieldToNode();
        resolve();
      };
      this.#abort = onReady;
      this.loop.watch(fd, events, { onReady });
    });
    if (this.#abortReason) throw this.#abortReason;
  }

  /** Fails the operation under way, and all later ones. */
  abort(reason: Error): void {
    this.#abortReason ??= reason;
    this.#abort?.();
  }
}
