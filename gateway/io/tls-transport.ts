import { Block } from '../../native/arena.js';
import { Errno } from '../../native/errors.js';
import { type Address, orErrno } from '../../native/ffi.js';
import { gnutls, TLS_SHUT_WRITE, TlsResult } from '../../native/gnutls.js';
import type { IoVector } from '../../native/io-vector.js';
import { declareResource } from '../../native/leftovers.js';
import { libc } from '../../native/libc.js';
import { createSocketPair } from './sockets.js';
import { SocketTransport, type Transport } from './transport.js';

const RECORD_BYTES = 16384;
/** Room for a record with its header and tag, and for a key update ahead of it. */
const SCRATCH_BYTES = 2 * RECORD_BYTES;
const PUSH_ERROR = -53;
const MSG_PEEK = 2;
const MSG_NOSIGNAL = 0x4000;
/** Pieces smaller than a record are gathered here, since each record costs a system call. */
const scratch = Block.take(SCRATCH_BYTES);
let sidingFds: [number, number] | undefined;

/** This thread's pair of sockets that always has room for a record. It is empty between calls. */
function siding(): [number, number] {
  if (sidingFds === undefined) {
    sidingFds = createSocketPair();
    for (const fd of sidingFds) declareResource({ kind: 'descriptor', fd });
  }
  return sidingFds;
}

const shouldRetry = (result: number) => result === TlsResult.AGAIN || result === TlsResult.INTERRUPTED;

/** The rest of a record that the socket did not take. What it carries is counted once it is out. */
interface UnsentRecord {
  ciphertext: Buffer;
  carriedBytes: number;
}

/** A GnuTLS session whose handshake is over. The session stays its owner's to free. */
export class TlsTransport implements Transport {
  readonly #tls = gnutls();
  readonly #siding = siding();
  #unsent: UnsentRecord | undefined;
  #unsentRoom: Buffer | undefined;
  /** The end of the stream, or an error, that came right behind data. */
  #finalResult: number | undefined;

  constructor(
    readonly fd: number,
    private readonly session: Address,
  ) {}

  get hasBufferedInput(): boolean {
    return this.#finalResult !== undefined || this.#tls.bufferedBytes(this.session) > 0;
  }

  receive(address: Address, length: number): number {
    let receivedBytes = 0;
    while (receivedBytes < length && this.#finalResult === undefined && this.#hasInput()) {
      const result = this.#tls.receive(this.session, address + receivedBytes, length - receivedBytes);
      if (result > 0) receivedBytes += result;
      else if (shouldRetry(result)) break;
      else this.#finalResult = result === 0 || result === TlsResult.PREMATURE_END ? 0 : -Errno.EPROTO;
    }
    return receivedBytes > 0 ? receivedBytes : (this.#finalResult ?? -Errno.EAGAIN);
  }

  /**
   * GnuTLS must not meet the end of the stream: without a TLS goodbye ahead of it, it refuses to send as well, and a
   * client that has only stopped sending would lose its last replies.
   */
  #hasInput(): boolean {
    if (this.#tls.bufferedBytes(this.session) > 0) return true;
    const result = orErrno(libc.recv(this.fd, scratch.address, 1, MSG_PEEK));
    if (result <= 0 && result !== -Errno.EAGAIN) this.#finalResult = result;
    return result > 0;
  }

  send(vector: IoVector): number {
    let sentBytes = 0;
    let index = 0;
    let skippedBytes = 0;
    while (sentBytes < vector.totalBytes) {
      const result = this.#unsent ? this.#sendUnsent(this.#unsent) : this.#sendRecord(vector, index, skippedBytes);
      if (result < 0) return sentBytes > 0 && result === -Errno.EAGAIN ? sentBytes : result;
      sentBytes += result;
      for (skippedBytes += result; index < vector.count && skippedBytes >= vector.lengthAt(index); index++) {
        skippedBytes -= vector.lengthAt(index);
      }
    }
    return sentBytes;
  }

  #sendRecord(vector: IoVector, firstIndex: number, skippedBytes: number): number {
    const firstBytes = vector.lengthAt(firstIndex) - skippedBytes;
    if (firstBytes >= RECORD_BYTES || firstIndex === vector.count - 1) {
      return this.#encrypt(vector.addressAt(firstIndex) + skippedBytes, Math.min(firstBytes, RECORD_BYTES));
    }
    let recordBytes = 0;
    for (let index = firstIndex, skip = skippedBytes; index < vector.count && recordBytes < RECORD_BYTES; index++) {
      const length = Math.min(vector.lengthAt(index) - skip, RECORD_BYTES - recordBytes);
      libc.memcpy(scratch.address + recordBytes, vector.addressAt(index) + skip, length);
      recordBytes += length;
      skip = 0;
    }
    return this.#encrypt(scratch.address, recordBytes);
  }

  #encrypt(address: Address, length: number): number {
    const result = this.#tls.send(this.session, address, length);
    if (result > 0) return result;
    if (shouldRetry(result)) return this.#setRecordAside();
    return result === PUSH_ERROR ? orErrno(result) || -Errno.EPIPE : -Errno.EPROTO;
  }

  /**
   * If the peer asks for a key update while GnuTLS holds half a record, GnuTLS changes keys without saying so.
   * So it never keeps one: it finishes the record into the siding, and the rest is sent from here.
   */
  #setRecordAside(): number {
    const [writeFd, readFd] = this.#siding;
    this.#tls.setDescriptors(this.session, this.fd, writeFd);
    const carriedBytes = this.#tls.send(this.session, 0, 0);
    this.#tls.setDescriptors(this.session, this.fd, this.fd);
    const length = libc.recv(readFd, scratch.address, SCRATCH_BYTES, 0);
    if (carriedBytes < 0) return -Errno.EPROTO;
    if (length > 0) {
      this.#unsentRoom ??= Buffer.alloc(SCRATCH_BYTES);
      scratch.bytes.copy(this.#unsentRoom, 0, 0, length);
      this.#unsent = { ciphertext: this.#unsentRoom.subarray(0, length), carriedBytes };
    }
    return -Errno.EAGAIN;
  }

  #sendUnsent(unsent: UnsentRecord): number {
    const length = unsent.ciphertext.copy(scratch.bytes);
    const result = orErrno(libc.send(this.fd, scratch.address, length, MSG_NOSIGNAL));
    if (result < 0) return result;
    unsent.ciphertext = unsent.ciphertext.subarray(result);
    if (result < length) return -Errno.EAGAIN;
    this.#unsent = undefined;
    return unsent.carriedBytes;
  }

  end(): void {
    if (this.#unsent === undefined) this.#tls.bye(this.session, TLS_SHUT_WRITE);
    new SocketTransport(this.fd).end();
  }
}
