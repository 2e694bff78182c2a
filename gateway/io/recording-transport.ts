import { Errno } from '../../native/errors.js';
import { type Address, viewOf } from '../../native/ffi.js';
import type { IoVector } from '../../native/io-vector.js';
import { KIB } from '../../native/memory.js';
import type { Transport } from './transport.js';

/** All that has crossed a socket so far. */
export interface Transcript {
  received: Uint8Array;
  sent: Uint8Array;
}

/** A stock client's handshake takes a few hundred bytes. */
const MAX_TRANSCRIPT_BYTES = 64 * KIB;

/** One direction of a transcript. */
class Track {
  bytes: Buffer;
  position = 0;

  constructor(past: Uint8Array = new Uint8Array()) {
    this.bytes = Buffer.from(past);
  }

  get hasPastLeft(): boolean {
    return this.position < this.bytes.length;
  }

  replay(maxBytes: number): Buffer {
    const piece = this.bytes.subarray(this.position, this.position + maxBytes);
    this.position += piece.length;
    return piece;
  }

  record(piece: Buffer): void {
    this.bytes = Buffer.concat([this.bytes, piece]);
    this.position = this.bytes.length;
  }
}

/**
 * Lets a dialogue move to another process at any byte. That one starts from the beginning, is given what the peer has
 * said so far, and fails with EPROTO unless it would have answered the same. It is for a `Channel`.
 */
export class RecordingTransport implements Transport {
  readonly fd: number;
  readonly hasBufferedInput = false;
  readonly #received: Track;
  readonly #sent: Track;
  #totalBytes: number;

  constructor(
    private readonly inner: Transport,
    past?: Transcript,
  ) {
    this.fd = inner.fd;
    this.#received = new Track(past?.received);
    this.#sent = new Track(past?.sent);
    this.#totalBytes = this.#received.bytes.length + this.#sent.bytes.length;
  }

  /** Undefined if it has grown too long to keep. */
  get transcript(): Transcript | undefined {
    if (this.#totalBytes > MAX_TRANSCRIPT_BYTES) return undefined;
    return { received: this.#received.bytes, sent: this.#sent.bytes };
  }

  get isReplaying(): boolean {
    return this.#received.hasPastLeft || this.#sent.hasPastLeft;
  }

  receive(address: Address, length: number): number {
    if (this.#received.hasPastLeft) return this.#received.replay(length).copy(viewOf(address, length));
    if (this.isReplaying) return -Errno.EPROTO;
    return this.#record(this.#received, address, this.inner.receive(address, length));
  }

  send(vector: IoVector, hasMore: boolean): number {
    const address = vector.addressAt(0);
    if (!this.isReplaying) return this.#record(this.#sent, address, this.inner.send(vector, hasMore));
    const past = this.#sent.replay(vector.lengthAt(0));
    return past.length > 0 && past.equals(viewOf(address, past.length)) ? past.length : -Errno.EPROTO;
  }

  #record(track: Track, address: Address, result: number): number {
    if (result <= 0) return result;
    this.#totalBytes += result;
    if (this.#totalBytes <= MAX_TRANSCRIPT_BYTES) track.record(viewOf(address, result));
    return result;
  }

  end(): void {
    this.inner.end();
  }
}
