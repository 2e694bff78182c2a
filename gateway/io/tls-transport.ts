import { Block } from '../../native/arena.js';
import { Errno } from '../../native/errors.js';
import type { Address } from '../../native/ffi.js';
import { gnutls, TLS_SHUT_WRITE, TlsResult } from '../../native/gnutls.js';
import type { IoVector } from '../../native/io-vector.js';
import { libc } from '../../native/libc.js';
import { SocketTransport, type Transport } from './transport.js';

const RECORD_BYTES = 16384;
/** Pieces smaller than a record are gathered here, since each record costs a system call. */
const gathered = Block.take(RECORD_BYTES);

const shouldRetry = (result: number) => result === TlsResult.AGAIN || result === TlsResult.INTERRUPTED;

/** A GnuTLS session whose handshake is over. The session stays its owner's to free. */
export class TlsTransport implements Transport {
  readonly #tls = gnutls();
  /** GnuTLS has encrypted a record that the socket did not take, and counts it once it is out. */
  #hasUnsentRecord = false;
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
    while (receivedBytes < length && this.#finalResult === undefined) {
      const result = this.#tls.receive(this.session, address + receivedBytes, length - receivedBytes);
      if (result > 0) receivedBytes += result;
      else if (shouldRetry(result)) break;
      else this.#finalResult = result === 0 || result === TlsResult.PREMATURE_END ? 0 : -Errno.EPROTO;
    }
    return receivedBytes > 0 ? receivedBytes : (this.#finalResult ?? -Errno.EAGAIN);
  }

  send(vector: IoVector): number {
    let sentBytes = 0;
    let index = 0;
    let skippedBytes = 0;
    while (sentBytes < vector.totalBytes) {
      const result = this.#hasUnsentRecord
        ? this.#tls.send(this.session, 0, 0)
        : this.#sendRecord(vector, index, skippedBytes);
      this.#hasUnsentRecord = shouldRetry(result);
      if (result <= 0) return sentBytes > 0 ? sentBytes : this.#hasUnsentRecord ? -Errno.EAGAIN : -Errno.EPIPE;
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
      return this.#tls.send(this.session, vector.addressAt(firstIndex) + skippedBytes, firstBytes);
    }
    let recordBytes = 0;
    for (let index = firstIndex, skip = skippedBytes; index < vector.count && recordBytes < RECORD_BYTES; index++) {
      const length = Math.min(vector.lengthAt(index) - skip, RECORD_BYTES - recordBytes);
      libc.memcpy(gathered.address + recordBytes, vector.addressAt(index) + skip, length);
      recordBytes += length;
      skip = 0;
    }
    return this.#tls.send(this.session, gathered.address, recordBytes);
  }

  end(): void {
    if (!this.#hasUnsentRecord) this.#tls.bye(this.session, TLS_SHUT_WRITE);
    new SocketTransport(this.fd).end();
  }
}
