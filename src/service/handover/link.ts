import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { Channel } from '../../../gateway/io/channel.js';
import { Ready } from '../../../gateway/io/reactor.js';
import { detachSocket } from '../../../gateway/io/sockets.js';
import { SocketTransport } from '../../../gateway/io/transport.js';
import { BlockgateError, Errno, errnoOf } from '../../../native/errors.js';
import { libc } from '../../../native/libc.js';
import { MIB } from '../../../native/memory.js';
import {
  type Credentials,
  MAX_DESCRIPTORS_AT_ONCE,
  peerCredentials,
  receiveDescriptors,
  sendDescriptors,
} from '../../../native/unix-socket.js';
import { decodeBody, decodeHeader, encodeFrame, HEADER_BYTES, malformed } from './frames.js';
import { type Kind, type Message, parseMessage } from './messages.js';

const SHUT_RD = 0;
const PIECE_BYTES = MIB;

/** What the other process has given as its reason for not going on. */
export class Refusal extends BlockgateError {
  constructor(reason: string) {
    super(Errno.ECANCELED, reason);
  }
}

const hasEnded = (error: unknown) => errnoOf(error) === Errno.ECONNRESET || errnoOf(error) === Errno.EPIPE;

/** The connection between a gateway and its successor. One call at a time. */
export class Link {
  readonly peer: Credentials;
  readonly #fd: number;
  readonly #channel: Channel;
  /** They are closed with it, unless they are kept. */
  readonly #receivedFds = new Set<number>();
  #state: 'idle' | 'sending' | 'closed' = 'idle';

  static async connect(path: string): Promise<Link> {
    const socket = connect({ path });
    await once(socket, 'connect');
    return new Link(socket);
  }

  /** Nothing must have been read from `socket`. */
  constructor(socket: Socket) {
    this.#fd = detachSocket(socket, 0);
    this.#channel = new Channel(new SocketTransport(this.#fd));
    this.peer = peerCredentials(this.#fd);
  }

  /** A short message without descriptors arrives whole or not at all. */
  async send<Of extends Kind>(kind: Of, message: Message<Of>): Promise<void> {
    if (this.#state !== 'idle') throw new BlockgateError(Errno.EPIPE, 'the connection is broken off');
    const { bytes, fds } = encodeFrame({ kind, ...message });
    this.#state = 'sending';
    try {
      for (let at = 0; at < bytes.length; at += PIECE_BYTES)
        await this.#channel.write(bytes.subarray(at, at + PIECE_BYTES));
      for (let at = 0; at < fds.length; at += MAX_DESCRIPTORS_AT_ONCE) {
        const batch = fds.slice(at, at + MAX_DESCRIPTORS_AT_ONCE);
        await this.#channel.move(Ready.WRITE, () => sendDescriptors(this.#fd, batch));
      }
    } catch (error) {
      // It may have said why it no longer listens.
      if (hasEnded(error)) await this.receive('refusal');
      throw error;
    }
    if (this.#state === 'sending') this.#state = 'idle';
  }

  /** Rejects with a `Refusal` if that is what comes. */
  async receive<Of extends Kind>(kind: Of): Promise<Message<Of>> {
    const message = await this.#receiveAny().catch((error) => {
      throw hasEnded(error) ? new BlockgateError(Errno.ECONNRESET, 'the other process has ended') : error;
    });
    const actualKind = (message as { kind?: unknown } | null)?.kind;
    if (actualKind !== kind && actualKind !== 'refusal') throw malformed(`"${actualKind}" in place of "${kind}"`);
    if (actualKind === 'refusal') throw new Refusal(parseMessage('refusal', message).reason);
    return parseMessage(kind, message);
  }

  async #receiveAny(): Promise<unknown> {
    const header = decodeHeader(await this.#channel.read(HEADER_BYTES));
    const pieces: Buffer[] = [];
    for (let left = header.bodyBytes; left > 0; left -= PIECE_BYTES)
      pieces.push(await this.#channel.read(Math.min(left, PIECE_BYTES)));
    const fds: number[] = [];
    try {
      while (fds.length < header.descriptorCount)
        await this.#channel.move(Ready.READ, () => receiveDescriptors(this.#fd, fds));
    } finally {
      for (const fd of fds) this.#receivedFds.add(fd);
    }
    return decodeBody(header, Buffer.concat(pieces), fds);
  }

  /** These received descriptors are the caller's to close. */
  keep(fds: number[]): void {
    for (const fd of fds) this.#receivedFds.delete(fd);
  }

  /**
   * Ends the call under way. What the peer has sent by now can still be received, and whatever it sends from now on
   * fails at its end. The kernel decides which is which, so both sides always agree.
   */
  stopListening(): void {
    if (this.#state === 'closed') return;
    libc.shutdown(this.#fd, SHUT_RD);
    if (this.#state === 'sending') this.#channel.abort(new BlockgateError(Errno.ETIMEDOUT, 'it takes no message'));
  }

  /** Tells the peer why, if that can be done at once, and closes. */
  async refuse(reason: string): Promise<void> {
    const sending = this.send('refusal', { reason }).catch(() => {});
    await Promise.race([sending, new Promise(setImmediate)]);
    this.close();
  }

  close(): void {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.#channel.abort(new BlockgateError(Errno.ECANCELED, 'the connection is closed'));
    for (const fd of [this.#fd, ...this.#receivedFds]) libc.close(fd);
  }
}
